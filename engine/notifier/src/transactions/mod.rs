mod answer;
mod branch;
mod failure;
mod form;
mod notify_body;
mod resends;
mod schedule;
mod shortcuts;
mod timer_wheel;
mod transmit;
mod wind_down;

pub use answer::Answer;
pub use branch::BranchSigner;
pub use resends::Resends;
pub use shortcuts::is_plain;
pub use timer_wheel::TimerWheel;
pub use wind_down::WindDown;
