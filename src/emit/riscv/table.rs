//! The macro that turns the table in [`opcodes`](super::opcodes) into the type `Inst` and the methods that inspect it.
//!
//! All of them come from the same rows, so an instruction cannot be added without its text, its operands and its cost.

use std::borrow::Cow;
use std::fmt;

use super::registers::Register;

/// The registers that an instruction reads, or those that it writes. The last place is left for a mask.
pub(super) type RegisterList = [Option<Register>; 4];

pub(super) fn register_list(registers: &[Register]) -> RegisterList {
    std::array::from_fn(|index| registers.get(index).copied())
}

/// The text of a mnemonic. Only those with a part that varies, such as `vle{bits}.v`, are allocated.
pub(super) fn mnemonic_text(mnemonic: fmt::Arguments<'_>) -> Cow<'static, str> {
    match mnemonic.as_str() {
        Some(fixed) => Cow::Borrowed(fixed),
        None => Cow::Owned(mnemonic.to_string()),
    }
}

/// Makes a [`RegisterList`] of the operands that follow `reads` or `writes` in the table.
macro_rules! listed {
    ([$($operand:ident),*]) => {
        register_list(&[$($operand.register()),*])
    };
}
pub(super) use listed;

/// Defines `Inst` with a variant for each row. The head comment of [`opcodes`](super::opcodes) explains the syntax.
macro_rules! instructions {
    (
        no operands {
            $($(#[$bare_comment:meta])* $bare:ident $bare_mnemonic:literal $bare_class:ident,)+
        }
        $(
            $names:tt: $types:tt prints $text:literal writes $writes:tt reads $reads:tt {
                $($(#[$comment:meta])* $opcode:ident $mnemonic:literal $class:ident,)+
            }
        )+
    ) => {
        /// An instruction with its operands, in the order in which assembly has them.
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) enum Inst {
            $($(#[$bare_comment])* $bare,)+
            $($($(#[$comment])* $opcode $types,)+)+
            /// A vector instruction that changes only the lanes whose bits are set in `v0`.
            Masked(Box<Inst>),
        }

        #[allow(unused_variables, reason = "each method binds all of a row's operands, and needs only some")]
        impl Inst {
            pub fn mnemonic(&self) -> Cow<'static, str> {
                match self {
                    $(Self::$bare => Cow::Borrowed($bare_mnemonic),)+
                    $($(Self::$opcode $names => mnemonic_text(format_args!($mnemonic)),)+)+
                    Self::Masked(inst) => inst.mnemonic(),
                }
            }

            pub(super) fn print_operands(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$bare => Ok(()),)+
                    $($(Self::$opcode $names => write!(f, $text),)+)+
                    Self::Masked(inst) => {
                        inst.print_operands(f)?;
                        write!(f, ", {MASK}.t")
                    }
                }
            }

            pub fn cost_class(&self) -> CostClass {
                match self {
                    $(Self::$bare => CostClass::$bare_class,)+
                    $($(Self::$opcode(..) => CostClass::$class,)+)+
                    Self::Masked(inst) => inst.cost_class(),
                }
            }

            pub(super) fn written_list(&self) -> RegisterList {
                match self {
                    $(Self::$bare => register_list(&[]),)+
                    $($(Self::$opcode $names => listed!($writes),)+)+
                    Self::Masked(inst) => inst.written_list(),
                }
            }

            pub(super) fn read_list(&self) -> RegisterList {
                match self {
                    $(Self::$bare => register_list(&[]),)+
                    $($(Self::$opcode $names => listed!($reads),)+)+
                    Self::Masked(inst) => {
                        let [first, second, third, _] = inst.read_list();
                        [first, second, third, Some(MASK.register())]
                    }
                }
            }
        }
    };
}
pub(super) use instructions;
