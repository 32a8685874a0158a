//! The server's tests, a module for each topic.

mod admin;
mod cases;
mod cluster;
mod doctor;
mod eviction;
mod freshness;
mod http;
mod late;
mod layers;
mod learning;
mod logs;
mod outdated;
mod prefetch;
mod privacy;
mod prober;
mod races;
mod releases;
mod reload;
mod restart;
mod rig;
mod shadow;
mod start_up;
mod stress;
mod tail;
mod tap;
mod visitors;
