//! CAP's enumerations, such as status, category and severity, with variants that are spelled as in
//! the standard. Callers find them in [`cap`](crate::cap). They are defined outside it because the
//! warning services, which an alert refers to, are built on the categories.

/// An enumeration whose variants are named as CAP spells them.
pub(crate) trait Word: Copy + 'static {
    const WORDS: &'static [Self];

    fn spelling(self) -> &'static str;
}

macro_rules! words {
    ($($(#[$doc:meta])* $name:ident { $($word:ident),* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name { $($word),* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$word),*];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$word => stringify!($word)),* }
            }

            /// In any letter case.
            pub fn parse(text: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|word| word.as_str().eq_ignore_ascii_case(text))
            }
        }

        impl Word for $name {
            const WORDS: &'static [Self] = Self::ALL;

            fn spelling(self) -> &'static str {
                self.as_str()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.write_str(self.as_str())
            }
        }
    )*};
}

words! {
    Status { Actual, Exercise, System, Test, Draft }
    MessageType { Alert, Update, Cancel, Ack, Error }
    Scope { Public, Restricted, Private }
    // A category's position is its bit in `Services`, so reordering changes what a mask means.
    Category { Geo, Met, Safety, Security, Rescue, Fire, Health, Env, Transport, Infra, CBRNE, Other }
    ResponseType { Shelter, Evacuate, Prepare, Execute, Avoid, Monitor, Assess, AllClear, None }
    /// The most pressing sorts first.
    Urgency { Immediate, Expected, Future, Unknown, Past }
    /// The most pressing sorts first.
    Severity { Extreme, Severe, Moderate, Minor, Unknown }
    Certainty { Observed, Likely, Possible, Unlikely, Unknown }
}
