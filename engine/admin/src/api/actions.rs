//! What may be done with an alert, by whom, and in which state.
//!
//! The buttons that the console shows and the requests behind them go by the same check, so a
//! button is never offered for something that would be refused.

use axum::http::StatusCode;
use capcast_alerts::check_second_person;
use capcast_http::Problem;
use capcast_intake::Summary;
use capcast_protocol::cap::MessageType;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::login::Principal;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Release,
    Reject,
    Cancel,
    Stop,
}

impl Action {
    pub const ALL: [Self; 4] = [Self::Release, Self::Reject, Self::Cancel, Self::Stop];

    pub(super) fn check(self, who: &Principal, alert: &Summary) -> Result<(), Problem> {
        let speaks_for_it = who.speaks_for(&alert.sender);
        let second_person =
            || check_second_person(&who.name, &alert.publisher, alert.submitted_by.as_deref());
        match self {
            Self::Release if !who.is_approver => Err(needs_approver()),
            Self::Release if let Err(fault) = second_person() => Err(fault.into()),
            Self::Cancel if !speaks_for_it => {
                Err(Problem::forbidden("that takes the role publisher, for this alert's sender"))
            }
            Self::Reject | Self::Stop if !(who.is_approver || who.is_operator && speaks_for_it) => {
                Err(Problem::forbidden(
                    "that takes the role approver, or the role publisher for this alert's sender",
                ))
            }
            _ => self
                .obstacle(alert)
                .map_or(Ok(()), |cause| Err(Problem::new(StatusCode::CONFLICT, cause))),
        }
    }

    fn obstacle(self, alert: &Summary) -> Option<&'static str> {
        use capcast_intake::State::{Ended, Held, Stopped, Superseded};
        let is_cancel = alert.message_type == MessageType::Cancel.as_str();
        Some(match (self, alert.state) {
            (Self::Release | Self::Reject, Held) => return None,
            (Self::Release | Self::Reject, _) => "that alert is not held",
            (_, Held) => "that alert has not been sent; reject it",
            (_, Superseded) => "a later message has superseded that alert",
            _ if is_cancel => "that is a Cancel; to warn again, send a new alert",
            (Self::Cancel, _) if alert.can_be_cancelled => return None,
            _ if !alert.is_kept => "that alert is over",
            (Self::Stop, Stopped) => "that alert has been stopped already",
            (Self::Stop, Ended) if alert.message_type == MessageType::Alert.as_str() => {
                "that alert is over"
            }
            _ => return None,
        })
    }
}

pub(super) fn needs_approver() -> Problem {
    Problem::forbidden("that takes the role approver")
}
