//! Choosing the device, the port and the GID.

use std::ffi::CStr;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::{fmt, io};

use ibverbs_sys::*;

use super::fitness::{defect, gigabits};
use super::library::{Object, Verbs, failed, status, verbs};
use crate::{Error, RdmaOptions, RdmaPath};

const HIGHEST_SERVICE_LEVEL: u8 = 15;

/// An active port of an open device.
pub struct Port {
    pub verbs: &'static Verbs,
    pub context: Arc<Object<ibv_context>>,
    pub limits: ibv_device_attr,
    device_name: String,
    pub number: u8,
    pub attributes: ibv_port_attr,
    pub gid_index: u8,
    pub gid: [u8; 16],
}

struct DeviceList {
    verbs: &'static Verbs,
    list: *mut *mut ibv_device,
    len: usize,
}

impl DeviceList {
    fn get(verbs: &'static Verbs) -> Result<Self, Error> {
        let mut len = 0;
        // SAFETY: the verb only writes `len`.
        let list = unsafe { (verbs.ibv_get_device_list)(&mut len) };
        if list.is_null() {
            return Err(no_device(&match io::Error::last_os_error() {
                cause if cause.raw_os_error() == Some(libc::ENOSYS) => "the kernel has no RDMA support loaded".into(),
                cause => cause.to_string(),
            }));
        }
        Ok(Self { verbs, list, len: len as usize })
    }

    fn iter(&self) -> impl Iterator<Item = (String, *mut ibv_device)> {
        // SAFETY: the list holds `len` devices, each with a name, until it is freed.
        (0..self.len).map(|index| unsafe {
            let device = *self.list.add(index);
            (CStr::from_ptr((self.verbs.ibv_get_device_name)(device)).to_string_lossy().into_owned(), device)
        })
    }
}

impl Drop for DeviceList {
    fn drop(&mut self) {
        // SAFETY: the list is not used again, and opened devices outlive it.
        unsafe { (self.verbs.ibv_free_device_list)(self.list) };
    }
}

fn no_device(detail: &str) -> Error {
    let cure = "load the adapter's driver and ib_uverbs, install ibverbs-providers, or use the tcp transport";
    Error::Rdma(format!("no device found ({detail}): {cure}"))
}

fn fastest(ports: Vec<Port>) -> Option<Port> {
    let rate = |port: &Port| {
        let described = format!("/sys/class/infiniband/{}/ports/{}/rate", port.device_name, port.number);
        gigabits(&port.attributes, &std::fs::read_to_string(described).unwrap_or_default())
    };
    ports.into_iter().min_by(|one, other| rate(other).total_cmp(&rate(one)))
}

impl Port {
    /// Opens the fastest port that can do the job and fits `options`. Of equals it takes the first.
    pub fn open(options: &RdmaOptions) -> Result<Self, Error> {
        let devices = DeviceList::get(verbs()?)?;
        let (mut ports, mut errors) = (Vec::new(), Vec::new());
        for (name, device) in
            devices.iter().filter(|(name, _)| options.device.as_ref().is_none_or(|wanted| wanted == name))
        {
            match Self::open_device(devices.verbs, name, device, options) {
                Ok(port) => ports.push(port),
                Err(error) => errors.push(error),
            }
        }
        if let Some(port) = fastest(ports) {
            return Ok(port);
        }
        let names: Vec<_> = devices.iter().map(|(name, _)| name).collect();
        Err(errors.into_iter().next().unwrap_or_else(|| match &options.device {
            Some(wanted) if !names.is_empty() => {
                Error::Rdma(format!("no device is named {wanted}: choose from {}", names.join(", ")))
            }
            _ => no_device("libibverbs lists none"),
        }))
    }

    fn open_device(
        verbs: &'static Verbs,
        name: String,
        device: *mut ibv_device,
        options: &RdmaOptions,
    ) -> Result<Self, Error> {
        // SAFETY: the device is from a live list, and the two verbs are a pair.
        let context = unsafe { Object::new((verbs.ibv_open_device)(device), verbs.ibv_close_device, &[]) }
            .map_err(|cause| Error::Rdma(format!("cannot open {name} ({cause}): check access to /dev/infiniband")))?;
        let mut limits = ibv_device_attr::default();
        // SAFETY: the context is open, and the verb only fills in `limits`.
        status(unsafe { (verbs.ibv_query_device)(context.raw(), &mut limits) }).map_err(failed("query the device"))?;
        // SAFETY: the device is from a live list.
        if let Some(defect) = defect(unsafe { (*device).transport_type }) {
            return Err(Error::Rdma(format!(
                "{name} {defect}: use an InfiniBand or RoCE adapter, or the tcp transport"
            )));
        }
        let (mut usable, mut without_gid) = (Vec::new(), None);
        let ports = 1..=limits.phys_port_cnt;
        if let Some(wanted) = options.port.filter(|wanted| !ports.contains(wanted)) {
            return Err(Error::Rdma(format!("{name} has no port {wanted}: choose from 1 to {}", ports.end())));
        }
        for number in ports.filter(|number| options.port.is_none_or(|wanted| wanted == *number)) {
            let mut attributes = ibv_port_attr::default();
            // SAFETY: as above.
            status(unsafe { (verbs.ibv_query_port)(context.raw(), number, &mut attributes) })
                .map_err(failed("query a port"))?;
            if attributes.state == ibv_port_state::IBV_PORT_ACTIVE {
                let (context, device_name) = (Arc::clone(&context), name.clone());
                let port = Self { verbs, context, limits, device_name, number, attributes, gid_index: 0, gid: [0; 16] };
                match port.with_gid(options.gid_index) {
                    Ok(port) => usable.push(port),
                    Err(error) => without_gid = Some(error),
                }
            }
        }
        let which = options.port.map_or("every port".into(), |number| format!("port {number}"));
        let cure = "check the cable, and the subnet manager (InfiniBand) or `ip link` (RoCE)";
        fastest(usable).ok_or_else(|| without_gid.unwrap_or(Error::Rdma(format!("{which} of {name} is down: {cure}"))))
    }

    pub fn check(&self, path: RdmaPath) -> Result<(), Error> {
        let (level, index, mut key) = (path.service_level, path.partition_key_index, 0);
        if level > HIGHEST_SERVICE_LEVEL {
            return Err(Error::Rdma(format!("there is no service level {level}: choose 0 to {HIGHEST_SERVICE_LEVEL}")));
        }
        // SAFETY: the context is open, and the verb only fills in `key`.
        let code = unsafe { (self.verbs.ibv_query_pkey)(self.context.raw(), self.number, index.into(), &mut key) };
        // The top bit is the kind of membership. A container may hide the table, so the default is taken on trust.
        if index != 0 && (code != 0 || u16::from_be(key) << 1 == 0) {
            let table = format!("/sys/class/infiniband/{}/ports/{}/pkeys", self.device_name, self.number);
            return Err(Error::Rdma(format!("{self} has no partition key at index {index}: choose one from {table}")));
        }
        Ok(())
    }

    pub fn is_ethernet(&self) -> bool {
        u32::from(self.attributes.link_layer) == IBV_LINK_LAYER_ETHERNET
    }

    /// The GID at `index` and whether it is for RoCE version 2, unless the entry is empty.
    fn gid_at(&self, index: u8) -> Option<(Ipv6Addr, bool)> {
        let mut entry = ibv_gid_entry::default();
        let (context, size) = (self.context.raw(), size_of::<ibv_gid_entry>());
        // SAFETY: the verb fills in at most `size` bytes, and any bytes are a valid raw GID.
        let gid = unsafe {
            status((self.verbs._ibv_query_gid_ex)(context, self.number.into(), index.into(), &mut entry, 0, size))
                .ok()?;
            Ipv6Addr::from(entry.gid.raw)
        };
        (!gid.is_unspecified()).then_some((gid, entry.gid_type == IBV_GID_TYPE_ROCE_V2))
    }

    fn with_gid(mut self, wanted: Option<u8>) -> Result<Self, Error> {
        let indices = (0..=u8::MAX).take(self.attributes.gid_tbl_len as usize);
        let entries = indices.filter(|index| wanted.is_none_or(|wanted| wanted == *index));
        // Routable RoCE version 2 comes first. InfiniBand's entries tie, which leaves the first.
        let best =
            entries.filter_map(|index| Some((index, self.gid_at(index)?))).min_by_key(|(_, (gid, is_version_2))| {
                (!is_version_2, gid.to_ipv4_mapped().is_none(), gid.is_unicast_link_local())
            });
        let Some((index, (gid, _))) = best else {
            let which = wanted.map_or(String::new(), |index| format!(" at index {index}"));
            let cure = "give its interface an address, or choose an index that `ibv_devinfo -v` lists";
            return Err(Error::Rdma(format!("port {} of {} has no GID{which}: {cure}", self.number, self.device_name)));
        };
        (self.gid_index, self.gid) = (index, gid.octets());
        Ok(self)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let link = if self.is_ethernet() { "RoCE" } else { "InfiniBand" };
        let Self { device_name, number, gid_index, .. } = self;
        write!(formatter, "{device_name} port {number} ({link}), GID {gid_index} ({})", Ipv6Addr::from(self.gid))
    }
}
