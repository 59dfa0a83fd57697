//! Limits the emergency calls of senders who cannot show who they are.
//!
//! Each address has an allowance for a minute, and so have all together, so that a flood cannot
//! swamp an answering point.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr};

use capcast_model::refusal::Refusal;
use capcast_model::time::{MINUTE, SECOND, Time};

/// Calls in any minute.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub per_address: u32,
    pub in_all: u32,
}

/// The calls of the last minute.
#[derive(Default)]
pub struct Strangers(VecDeque<(Time, IpAddr)>);

impl Strangers {
    pub fn admit(
        &mut self,
        now: Time,
        address: IpAddr,
        allowance: Allowance,
    ) -> Result<(), Refusal> {
        let address = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        self.0.retain(|&(at, _)| now - at < MINUTE);
        let own: Vec<_> = self.0.iter().filter(|(_, from)| *from == address).collect();
        for (most, calls) in
            [(allowance.per_address, own), (allowance.in_all, self.0.iter().collect())]
        {
            if let Some((oldest, _)) = calls.first().filter(|_| calls.len() >= most as usize) {
                return Err(Refusal::TooManyStrangers((*oldest + MINUTE - now).div_ceil(SECOND)));
            }
        }
        self.0.push_back((now, address));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_has_its_share_and_all_have_theirs_for_a_minute() {
        let (mut strangers, allowance) =
            (Strangers::default(), Allowance { per_address: 1, in_all: 2 });
        let mut admit = |second, address: &str| {
            strangers.admit(Time(second * SECOND), address.parse().unwrap(), allowance).is_ok()
        };
        assert!(admit(0, "2001:db8::1") && !admit(1, "2001:db8::2"));
        assert!(admit(2, "192.0.2.1") && !admit(3, "192.0.2.2"));
        assert!(admit(60, "192.0.2.2") && !admit(61, "192.0.2.3"));
    }
}
