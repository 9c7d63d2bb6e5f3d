//! Levee's behaviour as its callers and operators see it, against real servers.

pub mod support;

mod access;
mod bloom;
mod budget;
mod clients;
mod config;
mod connecting;
mod delivery;
mod differential;
mod docs;
mod guest;
mod http;
mod https;
mod init;
mod l2;
mod lifecycle;
mod limits;
mod loads;
mod migrate;
mod openapi;
mod params;
mod pooler;
mod postgres_outages;
mod purge;
mod reload;
mod restore;
mod strict;
mod telemetry;
mod tenants;
mod tls;
mod tokens;
mod upgrade;
mod valkey;
mod verify;
mod wal;
mod watch;
