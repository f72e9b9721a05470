//! The options that choose an RDMA adapter, and mark its packets.

use dex_comm::{RdmaOptions, RdmaPath};

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "RDMA")]
pub struct AdapterOptions {
    /// RDMA adapter, as ibv_devices names it [default: the one with the fastest usable port]
    #[arg(long, value_name = "NAME")]
    rdma_device: Option<String>,

    /// Port of the adapter, counted from 1 [default: the fastest that is active]
    #[arg(long, value_name = "PORT")]
    rdma_port: Option<u8>,

    /// Index into the port's GID table [default: RoCE v2 over IPv4, if there is one]
    #[arg(long, value_name = "INDEX")]
    rdma_gid: Option<u8>,

    /// Index into the port's table of InfiniBand partition keys
    #[arg(long, value_name = "INDEX", default_value_t = 0)]
    rdma_pkey_index: u16,

    /// Service level, 0 to 15; on RoCE, the VLAN priority
    #[arg(long, value_name = "LEVEL", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=15))]
    rdma_service_level: u8,

    /// Traffic class, 0 to 255; on RoCE v2, four times the DSCP
    #[arg(long, value_name = "CLASS", default_value_t = 0)]
    rdma_traffic_class: u8,
}

impl AdapterOptions {
    pub fn split(self) -> (RdmaOptions, RdmaPath) {
        let mut path = RdmaPath::default();
        path.partition_key_index = self.rdma_pkey_index;
        (path.service_level, path.traffic_class) = (self.rdma_service_level, self.rdma_traffic_class);
        (RdmaOptions { device: self.rdma_device, port: self.rdma_port, gid_index: self.rdma_gid }, path)
    }
}
