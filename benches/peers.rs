//! HAProxy, nginx and Varnish on the first core, in front of a Levee that serves as their origin.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::levee::Output;
use crate::support::{Process, eventually, free_port, tool};
use crate::workload::on_core;

const VARNISH_ARGUMENTS: &str =
    "-F -j none -T none -n @folder@/work -a 127.0.0.1:@port@ -f @folder@/config -s malloc,256m";
/// Its log cannot be switched off, but the records of a hit can be.
const VARNISH_HIT_RECORDS: &str = "Begin End Link Timestamp ReqStart ReqMethod ReqURL ReqProtocol ReqHeader ReqAcct \
                                   RespProtocol RespStatus RespReason RespHeader VCL_call VCL_return Hit Filters";

pub struct Peer {
    pub name: String,
    pub process: Process,
    pub port: u16,
    _folder: TempDir,
}

impl Peer {
    pub fn haproxy(origin: u16) -> Self {
        Self::haproxy_with(origin, "")
    }

    /// With options for its `bind` line.
    pub fn haproxy_with(origin: u16, options: &str) -> Self {
        let version = Output::of(Command::new(tool("haproxy")).arg("-v")).stdout;
        let name = format!("HAProxy {}{options}", version.split([' ', '-']).nth(2).unwrap());
        let config = include_str!("peers/haproxy.cfg").replace("@port@", &format!("@port@{options}"));
        Self::start(name, "haproxy", &config, origin, "-db -f @folder@/config")
    }

    pub fn nginx(origin: u16) -> Self {
        let version = Output::of(Command::new(tool("nginx")).arg("-v")).stderr;
        let name = format!("nginx {}", version.split('/').nth(1).unwrap().trim());
        Self::start(name, "nginx", include_str!("peers/nginx.conf"), origin, "-e stderr -c @folder@/config")
    }

    pub fn varnish(origin: u16) -> Self {
        let version = Output::of(Command::new(tool("varnish")).arg("-V")).stderr;
        let name = format!("Varnish {}", version.split(['-', ' ']).nth(2).unwrap());
        let masked = VARNISH_HIT_RECORDS.replace(' ', ",-");
        let arguments = format!("{VARNISH_ARGUMENTS} -p thread_pools=1 -p vsl_mask=-{masked}");
        Self::start(name, "varnish", include_str!("peers/varnish.vcl"), origin, &arguments)
    }

    fn start(name: String, program: &str, config: &str, origin: u16, arguments: &str) -> Self {
        // Varnish loads a compiled library from its folder, which /dev/shm may forbid.
        let (folder, port) =
            (tempfile::tempdir_in(if program == "nginx" { "/dev/shm" } else { "/tmp" }).unwrap(), free_port());
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let fill = |text: &str| {
            text.replace("@folder@", folder.path().to_str().unwrap())
                .replace("@port@", &port.to_string())
                .replace("@origin@", &origin.to_string())
        };
        std::fs::write(folder.path().join("config"), fill(config)).unwrap();
        let mut command = on_core(0, tool(program));
        command.args(fill(arguments).split(' '));
        let mut process = Process::start(command, &folder.path().join("log"));
        eventually("the peer listens", || {
            assert!(!process.has_exited(), "{}", process.log());
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Self { name, process, port, _folder: folder }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.process.stop(Signal::TERM);
    }
}
