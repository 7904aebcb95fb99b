//! Orders of rows and columns that move less data. They only produce index maps.
