//! Someone who may publish, and for whom they may speak.

use capcast_protocol::cap::Dialect;

/// It has no `Debug`, so that the password cannot reach a log.
#[derive(Clone, Default)]
pub struct Publisher {
    pub name: String,
    pub password: String,
    /// Patterns in which `*` stands for any text. Letter case does not count.
    pub senders: Vec<String>,
    pub dialect: Dialect,
}

impl Publisher {
    pub fn speaks_for(&self, sender: &str) -> bool {
        let sender = sender.to_ascii_lowercase();
        self.senders.iter().any(|pattern| fits(&pattern.to_ascii_lowercase(), &sender))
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
            let publisher = Publisher { senders: vec![pattern.into()], ..Publisher::default() };
            assert_eq!(publisher.speaks_for(sender), expected, "{pattern} {sender}");
        }
    }
}
