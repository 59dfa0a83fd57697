//! The methods of SIP requests, whose names are case-sensitive. Standard methods that capcast does
//! not use are told apart from unknown ones, since SIP refuses the two with different statuses.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Subscribe,
    Notify,
    Publish,
    Message,
    Invite,
    Options,
    Cancel,
    Ack,
    /// A standard method that capcast has no use for.
    Unused,
    Unknown,
}

impl Method {
    pub fn parse(name: &str) -> Self {
        match name {
            "SUBSCRIBE" => Self::Subscribe,
            "NOTIFY" => Self::Notify,
            "PUBLISH" => Self::Publish,
            "OPTIONS" => Self::Options,
            "CANCEL" => Self::Cancel,
            "ACK" => Self::Ack,
            "MESSAGE" => Self::Message,
            "INVITE" => Self::Invite,
            "BYE" | "REGISTER" | "INFO" | "PRACK" | "UPDATE" | "REFER" => Self::Unused,
            _ => Self::Unknown,
        }
    }
}
