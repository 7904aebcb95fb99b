"""Bare tables of numbers: each is read as the matrix that it means, or gets a question that names the option."""

import gzip
import io
import re
import string

import numpy as np
import pytest
import scipy.sparse
from harness import random_weights, read_mtx, refusal, report, spc, write_mtx

PATH = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
WEIGHTED = [[0, 2.5, 0], [0, 0, -3], [0, 0, 0]]
RING = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)
METIS_RING = "5 5\n2 5\n1 3\n2 4\n3 5\n4 1\n"


def saved(folder, name, text):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def matrix(path, *options):
    return read_mtx(io.BytesIO(spc("convert", path, *options).stdout))


def by_numpy(array, **options):
    np.savetxt(stream := io.StringIO(), array, **options)
    return stream.getvalue()


def metis(adjacency, fmt="", ncon=""):
    sizes, vertex_weights, edge_weights = (digit == "1" for digit in fmt.zfill(3))
    lines = [f"{len(adjacency)} {np.count_nonzero(adjacency) // 2} {fmt} {ncon}"]
    for row in adjacency:
        own = [9] * sizes + [7] * vertex_weights * int(ncon or 1)
        edges = [[column + 1, row[column]][: 1 + edge_weights] for column in np.flatnonzero(row)]
        lines.append(" ".join(map(str, own + [number for edge in edges for number in edge])))
    return "\n".join(lines) + "\n"


UNDOUBTED = {
    "SNAP": ("a.txt", "# Directed graph\n# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n", PATH),
    "SNAP with no node 0": ("a.txt", "# FromNodeId\tToNodeId\n1\t2\n", [[0, 0, 0], [0, 0, 1], [0, 0, 0]]),
    "SNAP with weights": ("a.txt", "# Directed graph\n# FromNodeId\tToNodeId\tTie\n0\t1\t2.5\n1\t2\t-3\n", WEIGHTED),
    "SNAP's title": (
        "a.txt",
        "# Directed graph (each unordered pair of nodes is saved once): a\n1 1\n",
        np.diag([0, 1]),
    ),
    "SNAP's counts": ("a.txt", "# Nodes: 1 Edges: 1\n1 1\n", np.diag([0, 1])),
    "a comment among the rows": ("a.txt", "src dst\n# undirected\n0 1\n1 2\n", PATH),
    "tabs and spaces": ("a.txt", "0 \t1\t2.5\t\n1 2\t -3\n", WEIGHTED),
    "indented": ("a.txt", "\t0\t1\n\t1\t2\n\t1\t2\n", PATH),
    "an empty first column": ("a.csv", ",0,1\n,1,2\n,1,2\n", PATH),
    "an empty cell to spare": ("a.tsv", "#src\tdst\tname\tweight\n0\t1\t\t2.5\n1\t2\ta\t-3\n", WEIGHTED),
    "single letters": ("a.csv", ",u,v,w\n0,0,1,2.5\n1,1,2,-3\n", WEIGHTED),
    "a node with no edge": ("a.txt", "# Nodes: 3\n0 1\n", [[0, 1, 0], [0, 0, 0], [0, 0, 0]]),
    "undirected": ("a.txt", "# Undirected graph\n0 1 2\n1 2 3\n2 1 3\n", [[0, 2, 0], [2, 0, 3], [0, 3, 0]]),
    "KONECT": ("out.a", "% bip positive\n% 2 1 3\n1 1 4 1200\n1 3 5 1300\n", [[4, 0, 5]]),
    "KONECT, symmetric": ("out.a", "% sym unweighted\n1 2\n", [[0, 1], [1, 0]]),
    "bare pairs": ("a.txt", "0 1\n1 2\n1 2", PATH),
    "bare weights": ("a.txt", "0 1 0.5\n1 0 -2e1\n", [[0, 0.5], [-20, 0]]),
    "named as edges": ("a.edges", "0 1\n1 2\n", PATH),
    "NetworkX": ("a.txt", "0 1 {}\n1 2 {}\n", PATH),
    "NetworkX with weights": ("a.txt", "0 1 {'weight': 2.5}\n1 2 {'color': 'a, b', 'weight': -3}\n", WEIGHTED),
    "NetworkX with a late weight": ("a.txt", "0 1 {}\n1 0 {'weight': 3}\n", [[0, 1], [3, 0]]),
    "NetworkX with an early weight": ("a.txt", "0 1 {'weight': 3}\n1 0 {'color': 'red'}\n", [[0, 3], [1, 0]]),
    "NetworkX with NumPy 2": ("a.txt", "0 1 {'weight': np.float64(2.5)}\n1 2 {'weight': np.int64(-3)}\n", WEIGHTED),
    "nested attributes": ("a.txt", """0 1 {'a': {'b': 1, 'weight': 7}, "weight": 2.5}\n1 2 {'weight': -3}""", WEIGHTED),
    "floats for nodes": ("a.csv", by_numpy([[0, 1, 2.5], [1, 2, -3]], delimiter=","), WEIGHTED),
    "names in a comment": ("a.txt", by_numpy([[1, 0, 2.5], [2, 1, -3]], header="target source weight"), WEIGHTED),
    "quotes": ("a.csv", '"source","target"\n"0","1"\n"1","2"\n', PATH),
    "another order": ("a.csv", "weight,dst,src\n2.5,1.0,0.0\n-3,2.0,1.0\n", WEIGHTED),
    "columns to spare": ("a.csv", 'id,From,label,To,Weight,age\n7,0,"a, b",1,2.5,4\n8,1,,2,-3,\n', WEIGHTED),
    "a time is no weight": ("a.csv", "source_id;target_id;timestamp\n0;1;1500\n1;2;1600\n", PATH),
    "pandas": ("a.tsv", "\tsource\ttarget\tnote\tcost\n0\t0\t1\ta b\t2.5\n1\t1\t2\tc\t-3\n", WEIGHTED),
    "R": ("a.txt", '"from" "to" "weight"\n"1" 0 1 2.5\n"2" 1 2 -3\n', WEIGHTED),
    "Gephi": ("a.csv", "Source,Target,Type\n0,1,Undirected\n1,2,Directed\n", [[0, 1, 0], [1, 0, 1], [0, 0, 0]]),
    "FROSTT": ("a.tns", "# a matrix\n1 1 1.5\n2 3 2.5\n", [[1.5, 0, 0], [0, 0, 2.5]]),
    "FROSTT with sizes": ("a.tns", "2 2\n3 2\n1 1 1.5\n2 2 2.5\n", [[1.5, 0], [0, 2.5], [0, 0]]),
    "METIS by its name": ("a.graph", METIS_RING, RING),
    "METIS by its comment": ("a.txt", "% a ring\n" + METIS_RING, RING),
    "METIS by its lines": ("a.txt", "4 1\n\n3\n2\n\n", [[0, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]),
    "a wide matrix": ("a.csv", "0.5,0,0,1\n0,-2,0,0\n", [[0.5, 0, 0, 1], [0, -2, 0, 0]]),
}
SAVED_AS = {
    "clean": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blanks": lambda text: ("\n" + text.replace("\n", "  \n") + "\n \n").encode(),
    "gzip": lambda text: gzip.compress(text.replace("\n", "\r").encode()),
}


@pytest.mark.parametrize("case", UNDOUBTED)
def test_a_table_with_one_meaning_is_read(tmp_path, case):
    name, text, expected = UNDOUBTED[case]
    for way, encode in SAVED_AS.items():
        path = saved(tmp_path, name + ".gz" * (way == "gzip"), encode(text))
        np.testing.assert_array_equal(matrix(path), np.float64(expected), way, strict=True)


@pytest.mark.parametrize(
    ("text", "doubt", "readings"),
    [
        ("1,0,2\n0,3,0\n4,0,5\n", "is the matrix itself", {"dense": [[1, 0, 2], [0, 3, 0], [4, 0, 5]]}),
        (
            "1,0,2\n0,3,0\n4,0,5\n0,0,1\n",
            "is the matrix itself",
            {"dense": [[1, 0, 2], [0, 3, 0], [4, 0, 5], [0, 0, 1]]},
        ),
        ("1 0\n0 1\n1 1\n0 0\n1 1\n", "is the matrix itself", {"edges": np.ones((2, 2))}),
        ("0 1 0 0\n1 0 0 1\n", "columns to spare", {"dense": [[0, 1, 0, 0], [1, 0, 0, 1]]}),
        ("0,1,2.5,1500\n1,2,-3,1600\n", "columns to spare", {"edges": WEIGHTED}),
        ("1 2 2.5\n2 3 -3\n", "from 0 or from 1", {"triplets": WEIGHTED[:2], "edges1": WEIGHTED}),
        ("1 1 2.5\n2 4 0\n", "from 0 or from 1", {"triplets": [[2.5, 0, 0, 0], [0, 0, 0, 0]]}),
        ("from,to\n1,2\n2,3\n", "from 0 or from 1", {"edges1": PATH, "edges": np.pad(PATH, (1, 0))}),
        ('"","i","j","x"\n"1",1,2,2.5\n"2",2,3,-3\n', "from 0 or from 1", {"triplets": WEIGHTED[:2]}),
        ("0 0 1.5\n1 3 2.5\n", "is square", {"triplets0": [[1.5, 0, 0, 0], [0, 0, 0, 2.5]]}),
        ("row,col,value\n0,1,2.5\n1,2,-3\n", "is square", {"triplets0": WEIGHTED[:2], "edges": WEIGHTED}),
        ("source,target,flow\n0,1,2.5\n1,2,-3\n", "`flow` holds the weights", {"edges": WEIGHTED}),
        ("# directed graph, nodes count from 1\n1 2\n2 3\n", "from 0 or from 1", {"edges1": PATH}),
        ("# Nodes: 3\n1 2\n2 3\n", "from 0 or from 1", {"edges1": PATH}),
        ("# Undirected graph\n1 2\n", "from 0 or from 1", {"edges1": [[0, 1], [1, 0]]}),
        ("% sym unweighted\n0 1\n", "found the index 0", {"edges": [[0, 1], [1, 0]]}),
        ("% bip unweighted\n0 1\n", "found the index 0", {"triplets0": [[0, 1]]}),
        ("0 1 {}\n1 2 {'capacity': 3}\n", "if `capacity` holds the weights", {"edges": PATH}),
        ("i,j,k,value\n0,1,0,2.5\n1,2,1,-3\n", "numbers in `k` to spare", {"edges": WEIGHTED}),
        ("src,dst,w,h\n0,1,2.5,4\n1,2,-3,5\n", "numbers in `h` to spare", {"edges": WEIGHTED}),
        (",u,v,w\nu,0,1,0\nv,0,0,1\nw,0,0,0\n", "is the matrix itself", {"dense": PATH}),
        ("x,y,u,v\n0,0,1,2\n", "holds the weights", {"dense": [[0, 0, 1, 2]]}),
        (METIS_RING, "a METIS graph", {"metis": RING}),
        ("0.5 1\n2 3\n", "found `0.5`", {"dense": [[0.5, 1], [2, 3]]}),
        ("1.5\n2\n", "rows of a matrix", {"dense": [[1.5], [2]]}),
        (",0,1,2,3\n0,1.5,0,0,2\n", "what its columns are", {"dense": [[1.5, 0, 0, 2]]}),
    ],
)
def test_a_doubt_is_named_with_the_options_that_settle_it(tmp_path, text, doubt, readings):
    path = saved(tmp_path, "a.txt", text)
    message = refusal("inspect", path)
    assert doubt in message
    for kind, expected in readings.items():
        assert re.search(rf"--from {kind}\b", message)
        np.testing.assert_array_equal(matrix(path, "--from", kind), np.float64(expected), strict=True)
    for kind, rows, cols in re.findall(r"--from (\w+) \((\d+) x (\d+)", message):
        assert matrix(path, "--from", kind).shape == (int(rows), int(cols))


@pytest.mark.parametrize("size", [3, 10, 22, 26])
@pytest.mark.parametrize("labels", [string.ascii_uppercase, range(26)], ids=["letters", "numbers"])
def test_a_matrix_with_letters_for_its_columns_is_no_list(tmp_path, size, labels):
    dense = np.random.default_rng(0).integers(0, 99, (size, size))
    rows = [["", *string.ascii_uppercase[:size]]] + [[labels[number], *row] for number, row in enumerate(dense)]
    path = saved(tmp_path, "a.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert "--from dense" in refusal("inspect", path)
    np.testing.assert_array_equal(matrix(path, "--from=dense"), dense)


@pytest.mark.parametrize("options", [[], ["--from=edges"]])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("user item time\n0 1 2\n1 2 3\n2 0 1\n3 1 1\n", "`time` are left out, so each weight is 1"),
        ("a b label\n0 1 2\n1 2 3\n2 0 1\n3 1 1\n", "`label` are left out"),
        ("#source,target,time\n0,1,1700\n", "`time` are left out"),
        ("source,target,flow\n0,1,NA\n1,2,3\n", "`flow` are left out"),
        ("id,source,target,weight,age\n7,0,1,2,3\n", "`id` and `age` are left out"),
        (",source,target\n0,0,1\n", "column 1 are left out"),
        ("% asym positive\n1 2 3 1700\n", "those after it are left out"),
        ("0 1 {'weight': 2, 'capacity': 3}\n", "`capacity` are left out"),
        ("# j i v\n0 1 3\n1 2 4\n2 0 1\n", "rows from `i`, columns from `j`, weights from `v`"),
        ("target,source\n0,1\n", "rows from `source`, columns from `target`"),
        ("weight,source,target\n2,0,1\n", "weights from `weight`"),
    ],
)
def test_numbers_that_are_left_out_or_reordered_get_a_warning(text, words, options):
    assert words in "\n".join(report("inspect", *options, input=text.encode())["warnings"])


def test_a_heading_in_the_usual_order_gets_no_warning():
    assert not report("inspect", input=b"source,target,name,weight\n0,1,a,2\n").get("warnings")


@pytest.mark.parametrize("options", [[], ["--from=dense"]])
@pytest.mark.parametrize(
    "text", ["1.5,,2.5,3.5,1\n1.5,2.5,,3.5,1\n", "1.5,2,3,4,\n,1.5,2,3,4\n", "0,1,,2\n1,2,,3\n", "1.5, ,2,3,4\n"]
)
def test_an_empty_cell_is_refused_between_tabs_as_between_commas(text, options):
    for separator in ",\t":
        message = refusal("inspect", *options, input=text.replace(",", separator).encode())
        assert re.search(r"line \d: found .*, expected (a number|4 columns)", message)


def test_from_says_how_nodes_count_whatever_the_comments_say(tmp_path):
    path = saved(tmp_path, "out.a", "% bip unweighted\n1 2\n")
    assert matrix(path, "--from=edges1").tolist() == [[0, 1]]
    assert matrix(path, "--from=edges").tolist() == [[0, 0, 0], [0, 0, 1]]
    (warning,) = report("inspect", path, "--from=edges")["warnings"]
    assert "KONECT counts from 1" in warning


@pytest.mark.parametrize("seed", range(8))
def test_no_matrix_that_numpy_saved_is_taken_for_another(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dense = rng.integers(0, 6, (rng.integers(2, 40), 3))
    coo = scipy.sparse.random_array((30, 50), density=0.2, rng=seed).tocoo()
    for table, kind, expected in [
        (dense, "dense", dense),
        (np.c_[coo.row + 1, coo.col + 1, coo.data], "triplets", coo.toarray()),
        (np.c_[coo.row, coo.col, coo.data], "triplets0", coo.toarray()),
    ]:
        path = saved(tmp_path, "a.txt", by_numpy(table))
        assert f"--from {kind} " in refusal("inspect", path)
        np.testing.assert_array_equal(matrix(path, "--from", kind), expected)


@pytest.mark.parametrize("columns", [2, 3])
def test_a_large_bare_graph_is_in_no_doubt(tmp_path, columns):
    graph = scipy.sparse.coo_array(np.ceil(9 * scipy.sparse.random_array((99, 99), density=0.1, rng=0).toarray()))
    path = saved(tmp_path, "a.txt", by_numpy(np.c_[graph.row, graph.col, graph.data][:, :columns], fmt="%d"))
    np.testing.assert_array_equal(matrix(path), graph.toarray() if columns == 3 else graph.toarray() != 0)


@pytest.mark.parametrize("options", ["", "0", "1", "001", "10", "011 3", "100", "111 2"])
def test_metis_has_sizes_weights_comments_and_vertices_with_no_edge(tmp_path, options):
    upper = np.triu(np.random.default_rng(0).integers(1, 9, (12, 12)) * (random_weights(12, 12) > 0.5), 1)
    adjacency = upper + upper.T
    adjacency[[0, 5, 11]] = adjacency[:, [0, 5, 11]] = 0
    text = metis(adjacency, *options.split())
    expected = adjacency if options.partition(" ")[0].endswith("1") else adjacency != 0
    for variant in (text, text.replace("\n", "\r\n% next\r\n"), text.rstrip()):
        np.testing.assert_array_equal(matrix(saved(tmp_path, "a.graph", variant)), expected)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.txt", "0 1\n1 2\n2 3 4\n", "line 3: found `2 3 4`, expected 2 columns"),
        ("a.txt", "# edges\n0 1\n1 -2\n", "line 3: found `-2`"),
        ("a.txt", "# edges\n0 99999999999\n", "--max-dimension"),
        ("a.txt", "3 3 2\n1 1\n2 3\n", "no banner"),
        ("a.txt", "3 3 2\n0 1 5\n1 2 6\n", "no banner"),
        ("a.txt", "3 1\n1\n2\n3\n", "no banner"),
        ("a.txt", "4 3\n0 1\n1 2\n2 3\n", "counts the nodes and the edges"),
        ("a.txt", "# undirected\n4 3\n0 1\n1 2\n2 3\n", "counts the nodes and the edges"),
        ("a.txt", "# FromNodeId ToNodeId\n4 3\n0 1\n1 2\n2 3\n", "counts the nodes and the edges"),
        ("a.txt", "n m\n4 3\n0 1\n1 2\n2 3\n", "counts the nodes and the edges"),
        ("a.txt", "% row col value\n3 3 2\n0 1 1.5\n2 2 2.5\n", "no banner"),
        ("a.txt", "%%MatrixMarkt matrix\n% i j value\n3 3 9\n0 1 1.5\n", "no banner"),
        ("a.txt", "% mine\n%%MatrixMarkt matrix\n% i j value\n3 3 9\n0 1 1.5\n", "no banner"),
        ("a.txt", "# edges\n0\t\t1\n", "each tab ends a cell"),
        ("a.csv", "source,target\nann,bob\n", "line 2: found `ann`"),
        ("a.csv", "source,target\n", "no edges"),
        ("a.csv", "source,target,weight\n0,1,2\n1,2,\n", "line 3: found ``, expected a number"),
        ("a.csv", "source;target;weight\n0;1;2,5\n", "no comma"),
        ("a.csv", "source,target,cost,length\n0,1,2,3\n", "whether `cost` or `length` holds the weights"),
        ("a.csv", "target,other\n0,1\n", "which columns hold the nodes"),
        ("a.csv", "0.5,0,0,1\n#DIV/0!,0,0,2\n", "line 2: found `#DIV/0!`"),
        ("a.csv", "0,1,2,1500\n1,2,3,1600\n2,-3,4,1700\n", "or edges with columns to spare"),
        ("a.csv", "0,5;0;0;1\n", "no comma"),
        ("a.csv", "My graph,,\nsource,target,weight\n0,1,2\n", "line 1: found `My graph,,` above the table"),
        ("a.tns", "1 1 1 2.5\n", "a tensor of order 3"),
        ("a.tns", "0 1 2.5\n", "line 1: found the index 0, expected one from 1; --from triplets0"),
        ("a.tns", "2 5\n3 2\n1 1 1.5\n", "promises 5"),
        ("a.tns", "2 1\n3 2\n1 3 1.5\n", "outside the shape"),
        ("a.graph", "3 2\n2\n1 3\n", "found 3 neighbours, expected two for each of the 2 edges"),
        ("a.graph", "3 1\n2\n3\n\n", "vertex 2 as a neighbour of vertex 1, but its own line does not list it"),
        ("a.graph", "2 1 1\n2 5\n1 6\n", "another weight"),
        ("a.graph", "2 1 1\n2\n1 6\n", "line 2: found the neighbour `2` with no weight"),
        ("a.graph", "2 1\n1\n0\n", "among its own neighbours"),
        ("a.graph", "2 2\n2 2\n1 1\n", "repeat"),
        ("a.graph", "2 1\n3\n1\n", "line 2: found vertex `3`, expected 1 to 2"),
        ("a.graph", "2 1\n2\n1\n1\n", "line 4: found `1` after the lines of all 2 vertices"),
        ("a.graph", "2 1 2\n2\n1\n", "fmt"),
        ("a.graph", f"2 1 10 {2**64 - 1}\n2\n1\n", "for the vertex itself"),
        ("a.graph", "4000000000 0\n", "--max-dimension"),
        ("a.txt", "4 2\n2\n1 3\n4\n\n", "as a METIS graph"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, name, text, words):
    assert words in refusal("inspect", saved(tmp_path, name, text))


@pytest.mark.parametrize("kind", ["edges", "triplets", "dense", "metis"])
def test_a_table_is_held_to_the_limit_of_memory(kind):
    text = metis(1 - np.eye(200, dtype=int)) if kind == "metis" else "1 2 3\n" * 50_000
    assert "--max-memory" in refusal("inspect", "--from", kind, "--max-memory=1M", input=text.encode())


def test_from_is_only_for_tables_and_takes_every_line_as_an_entry(tmp_path):
    assert "says what it is" in refusal("inspect", "--from=edges", write_mtx(tmp_path / "w.mtx", RING))
    assert matrix(saved(tmp_path, "a.csv", "1,2,3\n"), "--from=dense").tolist() == [[1, 2, 3]]
    (warning,) = report("inspect", "--from=triplets", input=b"3 3 2\n1 1 5\n2 3 6\n")["warnings"]
    assert "remove it if it gives the sizes" in warning


def test_an_operand_may_be_a_table(tmp_path):
    spc("pack", "--format=csr", saved(tmp_path, "a.graph", METIS_RING), "-o", tmp_path / "a")
    spc("run", tmp_path / "a", "--input", tmp_path / "a.graph", "-o", tmp_path / "y.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), RING @ RING)
    command = ["run", tmp_path / "a", "--input", saved(tmp_path, "x.txt", by_numpy(range(5))), "-o", tmp_path / "y.npy"]
    assert "add --from dense" in refusal(*command)
    spc(*command, "--from=dense")
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy")[:, 0], RING @ np.arange(5))


def test_advise_passes_from_on_and_says_how_to_give_it_a_second_table(tmp_path):
    path = saved(tmp_path, "a.txt", METIS_RING)
    assert " --from metis " in spc("advise", "--from=metis", path).stderr.decode()
    assert "first run `spc convert` on it with --from metis" in refusal("advise", "--from=metis", path, "--times", path)
