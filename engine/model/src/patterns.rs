//! The patterns with which the configuration names senders, identities, hosts and restrictions.
//!
//! A pattern must cover the whole text, so `*@agency.example` does not let in
//! `x@agency.example.evil`.

/// Texts in which `*` stands for anything. Letter case does not count.
#[derive(Clone, Debug, Default, serde::Deserialize)]
pub struct Patterns(pub Vec<String>);

impl Patterns {
    pub fn cover(&self, text: &str) -> bool {
        let text = text.to_ascii_lowercase();
        self.0.iter().any(|pattern| fits(&pattern.to_ascii_lowercase(), &text))
    }
}

fn fits(pattern: &str, text: &str) -> bool {
    let Some(((first, _), (front, last))) = pattern.split_once('*').zip(pattern.rsplit_once('*'))
    else {
        return pattern == text;
    };
    let middle = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let mut pieces = front.split('*').skip(1);
    middle
        .and_then(|middle| pieces.try_fold(middle, |rest, piece| Some(rest.split_once(piece)?.1)))
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_covers_the_whole_sender() {
        for (pattern, sender, expected) in [
            ("*@agency.example", "Met@Agency.example", true),
            ("*@agency.example", "met@agency.example.evil.example", false),
            ("*@agency.example", "met@my-agency.example", false),
            ("met@agency.example", "xmet@agency.example", false),
            ("a*b*c", "a-b-c", true),
            ("a*b*c", "a-c", false),
            ("ab*bc", "abc", false),
            ("*", "anyone", true),
        ] {
            assert_eq!(
                Patterns(vec![pattern.into()]).cover(sender),
                expected,
                "{pattern} {sender}"
            );
        }
    }
}
