//! Where some of DPDK's drivers differ from the rest.

/// A driver, by DPDK's name for it.
pub(super) struct Driver(pub String);

impl Driver {
    /// The most queues up to `wanted` that the driver can use, whatever it claims.
    pub fn usable_queues(&self, wanted: usize) -> usize {
        match self.0.as_str() {
            // It offers two, but the NIC spreads nothing and sends only from the first.
            "net_e1000_em" => 1,
            "net_vmxnet3" => 1 << wanted.max(1).ilog2(),
            _ => wanted,
        }
    }

    /// Whether it tells the NIC the MTU only in a call of its own.
    pub fn needs_mtu_call(&self) -> bool {
        self.0 == "net_ena"
    }

    /// Whether it must be given its multicast groups. For a virtual function that is not trusted,
    /// the call that opens the filter succeeds and does nothing.
    pub fn needs_multicast_list(&self) -> bool {
        self.0.ends_with("vf")
    }

    /// Whether its link carries no more than the speed that it reports.
    pub fn has_true_speed(&self) -> bool {
        !["net_vmxnet3", "net_virtio"].contains(&self.0.as_str())
    }
}

/// The length of the frames that the virtual device with these `arguments` makes up, if it is the
/// null driver. That writes them without regard to the size of its buffers.
pub(super) fn null_frame_len(arguments: &str) -> Result<usize, String> {
    let is_null = ["net_null", "eth_null"].iter().any(|name| arguments.starts_with(name));
    let sizes =
        arguments.split(',').filter_map(|pair| pair.strip_prefix("size=")).filter(|_| is_null);
    sizes.into_iter().try_fold(0, |longest, size| match size.parse() {
        Ok(len @ ..=LONGEST_NULL_FRAME) => Ok(len.max(longest)),
        _ => Err(format!("its `size` must be a decimal number up to {LONGEST_NULL_FRAME}")),
    })
}

/// The largest jumbo frame of common NICs.
const LONGEST_NULL_FRAME: usize = 9216;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_gets_only_a_number_of_queues_that_works() {
        let queues =
            |name: &str| [1, 2, 3, 6].map(|wanted| Driver(name.into()).usable_queues(wanted));
        assert_eq!(queues("net_vmxnet3"), [1, 2, 2, 4]);
        assert_eq!(queues("net_e1000_em"), [1, 1, 1, 1]);
        assert_eq!(queues("net_ice"), [1, 2, 3, 6]);
    }

    #[test]
    fn the_null_drivers_frames_are_known_before_the_pool_is_made() {
        assert_eq!(null_frame_len("net_null0,size=9000,copy=1,size=64"), Ok(9000));
        assert_eq!(null_frame_len("net_memif0,size=70000"), Ok(0));
        for size in ["9217", "0x4000", "-1", "[9000]"] {
            assert!(null_frame_len(&format!("eth_null0,size={size}")).is_err(), "{size}");
        }
    }
}
