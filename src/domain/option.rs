//! What the interfaces need to know of an option of a job or a rule, so that none of them lists the options itself.

#[derive(Debug)]
pub struct OptionInfo {
    pub name: &'static str,
    pub kind: OptionKind,
    /// What stands for its value in `--help`, and the line there that explains it.
    pub value_name: &'static str,
    pub help: &'static str,
}

/// On a line and in the store, every value is a text. The kind says how JSON spells it, and whether it may repeat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OptionKind {
    Text,
    /// One of these words, in any case.
    Choice(&'static [&'static str]),
    /// A whole number.
    Number,
    /// Whole numbers with commas between them, and in JSON an array.
    Numbers,
    /// It may take several words on a line, and in JSON it may be a number of nanoseconds.
    Time,
    /// It may repeat. In JSON it is a string, or an array of several.
    Texts,
    /// It may repeat, each time with an id, up to so many times. In JSON it is an array, or one string.
    Ids(usize),
    /// It may repeat, each time with a name, the `separator` and a value. In JSON it is the object `field`.
    Pairs {
        field: &'static str,
        separator: &'static str,
        most_bytes: usize,
    },
}

impl OptionInfo {
    pub const fn new(
        name: &'static str,
        kind: OptionKind,
        value_name: &'static str,
        help: &'static str,
    ) -> Self {
        Self { name, kind, value_name, help }
    }

    pub fn may_repeat(&self) -> bool {
        matches!(self.kind, OptionKind::Texts | OptionKind::Ids(_) | OptionKind::Pairs { .. })
    }

    /// Its name in JSON.
    pub fn field(&self) -> &'static str {
        if let OptionKind::Pairs { field, .. } = self.kind { field } else { self.name }
    }
}
