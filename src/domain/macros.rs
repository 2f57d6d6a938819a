//! The macros that every layer may use.

/// An `Invalid::Value`, with a message as `format!` takes it.
macro_rules! invalid {
    ($($message:tt)*) => { $crate::domain::Invalid::Value(format!($($message)*)) };
}

/// Declares an enum whose values clients write as words, in any letter case.
macro_rules! words {
    ($(#[$about:meta])* pub enum $name:ident { $($(#[$doc:meta])* $value:ident = $word:literal,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($(#[$doc])* $value,)* }

        #[allow(dead_code, reason = "some words are only read, and some only written")]
        impl $name {
            pub const ALL: [Self; [$($word),*].len()] = [$(Self::$value),*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$value => $word,)* }
            }

            pub fn named(text: &str) -> Option<Self> {
                Self::ALL.into_iter().find(|value| value.name().eq_ignore_ascii_case(text))
            }

            pub fn parse(text: &str) -> Result<Self, $crate::domain::Invalid> {
                let all = || [$($word),*].join(", ");
                Self::named(text).ok_or_else(|| invalid!("{} is not one of {}", $crate::domain::excerpt(text), all()))
            }
        }
    };
}
