//! Stands in for the verbs transport in a build without the `rdma` feature.

use super::Fabric;
use crate::mesh::{Ballot, Setback, Site};
use crate::{Error, RdmaOptions};

fn left_out() -> Error {
    Error::Rdma("dex-comm was built without its `rdma` feature: turn that on, or use the tcp transport".into())
}

pub fn probe(_: &RdmaOptions) -> Result<String, Error> {
    Err(left_out())
}

pub enum Ends {}

impl Ends {
    pub fn new(_: &Site) -> Result<Self, Error> {
        Err(left_out())
    }

    pub fn connect(self, _: &Site, _: &Ballot<'_>) -> Result<Box<dyn Fabric>, Setback> {
        match self {}
    }
}
