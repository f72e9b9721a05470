//! The shipping coherence machine under every delivery order of a small system, and random ones of larger systems.

mod exhaustive;
mod scale;
mod simulation;
mod stale;
mod world;
