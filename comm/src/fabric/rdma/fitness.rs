//! Judging a device and its ports from what they report.

#![forbid(unsafe_code)]

use ibverbs_sys::{IBV_TRANSPORT_IB, IBV_TRANSPORT_IWARP, ibv_port_attr, ibv_transport_type};

/// `IBV_QPF_GRH_REQUIRED`, which the bindings leave out.
const GRH_REQUIRED: u8 = 1;

/// What keeps a device from carrying this transport, if anything does.
pub fn defect(transport: ibv_transport_type) -> Option<&'static str> {
    match transport {
        IBV_TRANSPORT_IB => None,
        // Its connections can be made only by the connection manager, and immediate data is optional.
        IBV_TRANSPORT_IWARP => Some("is an iWARP adapter"),
        // AWS's EFA and Cisco's usNIC.
        _ => Some("has no reliable connections"),
    }
}

/// The link's rate, from the kernel's words for it if there are any, such as `800 Gb/sec (4X XDR)`. The port's codes, which
/// are those of the InfiniBand specification also for RoCE, end at NDR.
pub fn gigabits(port: &ibv_port_attr, described: &str) -> f64 {
    if let Some(rate) = described.split_once(" Gb/sec").and_then(|(number, _)| number.parse().ok()) {
        return rate;
    }
    let lanes = [1.0, 4.0, 8.0, 12.0, 2.0].get(port.active_width.trailing_zeros() as usize);
    let rate = [2.5, 5.0, 10.0, 10.0, 14.0, 25.0, 50.0, 100.0].get(port.active_speed.trailing_zeros() as usize);
    lanes.zip(rate).map_or(0.0, |(lanes, rate)| lanes * rate)
}

/// True of virtual functions on InfiniBand, for example.
pub fn needs_global_route(port: &ibv_port_attr) -> bool {
    port.flags & GRH_REQUIRED != 0
}

#[cfg(test)]
mod tests {
    use ibverbs_sys::IBV_TRANSPORT_UNSPECIFIED;

    use super::*;

    #[test]
    fn only_infiniband_and_roce_are_fit() {
        assert_eq!(defect(IBV_TRANSPORT_IB), None);
        assert!(defect(IBV_TRANSPORT_IWARP).is_some() && defect(IBV_TRANSPORT_UNSPECIFIED).is_some());
    }

    #[test]
    fn rates_are_those_on_the_label() {
        for (active_width, active_speed, expected) in [(2, 16, 56.0), (16, 64, 100.0), (2, 128, 400.0), (0, 0, 0.0)] {
            assert_eq!(gigabits(&ibv_port_attr { active_width, active_speed, ..Default::default() }, ""), expected);
        }
        let as_ndr = ibv_port_attr { active_width: 2, active_speed: 128, ..Default::default() };
        assert_eq!(gigabits(&as_ndr, "800 Gb/sec (4X XDR)\n"), 800.0);
    }
}
