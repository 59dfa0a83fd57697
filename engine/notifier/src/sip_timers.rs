//! The timers of a non-INVITE transaction (RFC 3261 §17.1.2.2).
//!
//! They set when a NOTIFY is sent again or given up, and how long a closed dialog is remembered.

use capcast_model::time::SECOND;

/// The first interval between retransmissions over UDP, which doubles each time.
pub const T1: u64 = 500;
/// The longest such interval.
pub const T2: u64 = 4 * SECOND;
/// Timers F and J.
pub const TRANSACTION_TIMEOUT: u64 = 64 * T1;
