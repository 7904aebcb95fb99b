//! Instructions by their mnemonics, for the many that only a whole model's loops use.

use std::fmt;

use super::registers::{F, V, X};
use super::{Address, Label};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Named {
    pub mnemonic: String,
    pub operands: Vec<Operand>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Operand {
    X(X),
    F(F),
    V(V),
    Number(i64),
    Address(Address),
    Label(Label),
    /// What only the assembler need understand.
    Text(String),
}

/// A [`Named`] instruction from its mnemonic and its operands, in assembly order.
macro_rules! inst {
    ($mnemonic:expr $(, $operand:expr)* $(,)?) => {
        $crate::emit::riscv::Inst::Named(Box::new($crate::emit::riscv::Named {
            mnemonic: String::from($mnemonic),
            operands: vec![$($crate::emit::riscv::Operand::from($operand)),*],
        }))
    };
}
pub(crate) use inst;

macro_rules! operands_from {
    ($($variant:ident($source:ty)),+) => {
        $(impl From<$source> for Operand {
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        })+
    };
}
operands_from!(X(X), F(F), V(V), Number(i64), Address(Address), Label(Label), Text(String), Text(&str));

impl Named {
    pub fn is_store(&self) -> bool {
        ["sb", "sh", "sw", "sd", "fsw", "SPC_SAVE"].contains(&self.mnemonic.as_str())
    }
}

impl fmt::Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::X(register) => register.fmt(f),
            Self::F(register) => register.fmt(f),
            Self::V(register) => register.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Label(label) => label.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operands: Vec<String> = self.operands.iter().map(Operand::to_string).collect();
        write!(f, "{:<9} {}", self.mnemonic, operands.join(", "))
    }
}
