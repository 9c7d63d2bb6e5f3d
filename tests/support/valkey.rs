//! Valkey servers of one test's own: alone, under Sentinel, or as a Cluster.

use std::process::Command;

use redis::FromRedisValue;
use tempfile::TempDir;

use super::{Process, eventually, free_port, tool};

pub struct Valkey {
    pub process: Process,
    pub port: u16,
    pub folder: TempDir,
}

impl Valkey {
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// With more lines for its config file.
    pub fn start_with(settings: &str) -> Self {
        Self::start_program("valkey", settings, &[])
    }

    pub fn start_program(program: &str, settings: &str, arguments: &[&str]) -> Self {
        let (folder, port) = (tempfile::Builder::new().prefix("levee-valkey").tempdir().unwrap(), free_port());
        let common = if arguments.is_empty() { "save \"\"\nrepl-diskless-sync-delay 0" } else { "" };
        std::fs::write(folder.path().join("conf"), format!("port {port}\nbind 127.0.0.1\n{common}\n{settings}\n"))
            .unwrap();
        let mut command = Command::new(tool(program));
        command.current_dir(folder.path()).arg("./conf").args(arguments);
        let valkey = Self { process: Process::start(command, &folder.path().join("log")), port, folder };
        valkey.wait_until_up();
        valkey
    }

    fn wait_until_up(&self) {
        eventually("Valkey answers", || {
            self.try_call::<String>("PING").map_or_else(|error| error.code() == Some("NOAUTH"), |_| true)
        });
    }

    pub fn start_again(&mut self) {
        self.process.start_again();
        self.wait_until_up();
    }

    pub fn url(&self) -> String {
        format!("valkey://127.0.0.1:{}", self.port)
    }

    pub fn connect(&self) -> redis::RedisResult<redis::Connection> {
        redis::Client::open(self.url())?.get_connection()
    }

    /// `command` is split at spaces.
    pub fn try_call<T: FromRedisValue>(&self, command: &str) -> redis::RedisResult<T> {
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(&mut self.connect()?)
    }

    #[track_caller]
    pub fn call<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_call(command).unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        self.call::<redis::Value>(command);
    }

    pub fn entries(&self) -> Vec<String> {
        self.call("KEYS *:entry:*}")
    }

    /// Since the last `CONFIG RESETSTAT`, those inside scripts included.
    pub fn calls(&self, command: &str) -> usize {
        self.info(&format!("cmdstat_{command}")).split(['=', ',']).nth(1).map_or(0, |count| count.parse().unwrap())
    }

    pub fn info(&self, field: &str) -> String {
        self.call::<redis::InfoDict>("INFO everything").get(field).unwrap_or_default()
    }
}

/// A primary, its replicas and three sentinels, under the name `main`.
pub struct SentinelGroup {
    pub servers: Vec<Valkey>,
    pub sentinels: [Valkey; 3],
}

impl SentinelGroup {
    pub fn start() -> Self {
        Self::start_with(1, ["127.0.0.1"; 3])
    }

    /// `hosts` is what each sentinel calls the primary.
    pub fn start_with(replicas: usize, hosts: [&str; 3]) -> Self {
        let mut servers = vec![Valkey::start()];
        for number in 0..replicas {
            let replica = Valkey::start_with(&format!("replicaof 127.0.0.1 {}", servers[0].port));
            eventually("the replica is in step", || {
                replica.info("master_link_status") == "up"
                    && servers[0].info(&format!("slave{number}")).contains("state=online")
            });
            servers.push(replica);
        }
        let sentinels = hosts.map(|host| {
            let names = if host == "localhost" { "yes" } else { "no" };
            let settings = format!(
                "sentinel resolve-hostnames yes\nsentinel announce-hostnames {names}\nsentinel monitor main {host} {} 2\n\
                 sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000",
                servers[0].port
            );
            Valkey::start_program("valkey", &settings, &["--sentinel"])
        });
        eventually("the sentinels know each other", || {
            sentinels
                .iter()
                .all(|sentinel| sentinel.info("master0").ends_with(&format!("slaves={replicas},sentinels=3")))
        });
        Self { servers, sentinels }
    }

    pub fn setting(&self) -> String {
        format!("{{ urls = {:?}, name = 'main' }}", self.sentinels.each_ref().map(Valkey::url))
    }
}

/// Three primaries, then a replica of each.
pub struct Cluster(pub Vec<Valkey>);

impl Cluster {
    pub fn start(node_timeout_ms: u32) -> Self {
        let bus_ports = [(); 6].map(|()| free_port());
        let settings = |bus_port| {
            format!(
                "cluster-enabled yes\ncluster-port {bus_port}\ncluster-node-timeout \
                 {node_timeout_ms}\ncluster-require-full-coverage no\ncluster-allow-replica-migration \
                 no\ncluster-replica-validity-factor 0\nrepl-ping-replica-period 1"
            )
        };
        let nodes: Vec<Valkey> = bus_ports.iter().map(|port| Valkey::start_with(&settings(port))).collect();
        for (index, (node, slots)) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]).enumerate() {
            node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        for (index, node) in nodes.iter().enumerate() {
            (0..index).for_each(|other| {
                node.run(&format!("CLUSTER MEET 127.0.0.1 {} {}", nodes[other].port, bus_ports[other]))
            });
        }
        for (primary, replica) in nodes.iter().zip(&nodes[3..]) {
            let id: String = primary.call("CLUSTER MYID");
            eventually("the replica knows its primary", || {
                replica.try_call::<()>(&format!("CLUSTER REPLICATE {id}")).is_ok()
            });
        }
        eventually("the cluster is whole", || {
            let knows_all = |node: &Valkey| {
                let info: String = node.call("CLUSTER INFO");
                // Without full coverage required, a node is "ok" before it has heard of every slot.
                info.contains("cluster_state:ok")
                    && info.contains("cluster_slots_assigned:16384")
                    && node.call::<String>("CLUSTER NODES").matches("slave").count() == 3
            };
            nodes.iter().all(knows_all) && nodes[3..].iter().all(|replica| replica.info("master_link_status") == "up")
        });
        Self(nodes)
    }

    pub fn setting(&self) -> String {
        format!("{:?}", self.0[..3].iter().map(Valkey::url).collect::<Vec<_>>())
    }

    /// The index of the primary that holds the log.
    pub fn log_holder(&self) -> usize {
        (0..3).find(|index| self.0[*index].try_call::<bool>("EXISTS levee:log") == Ok(true)).unwrap()
    }

    /// Moves slots with their keys, as `valkey-cli --cluster reshard` does.
    /// `midway` runs when the keys have moved and the slots have not.
    pub fn move_slots(&self, slots: &[u16], from: usize, to: usize, midway: impl FnOnce()) {
        let (source, target) = (&self.0[from], &self.0[to]);
        let [source_id, target_id] = [source, target].map(|node| node.call::<String>("CLUSTER MYID"));
        for slot in slots {
            target.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
            source.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
            while let Some(key) = source.call::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1")).pop() {
                source.run(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000 REPLACE", target.port));
            }
        }
        midway();
        for slot in slots {
            [target, source].iter().for_each(|node| node.run(&format!("CLUSTER SETSLOT {slot} NODE {target_id}")));
        }
    }
}
