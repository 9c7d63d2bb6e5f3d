//! Servers that are known by name: names that move, look-ups that hang, and certificates.

use std::process::Command;

use tempfile::TempDir;

use super::{config, errors, patient};
use crate::support::certificates::{certificates, issue};
use crate::support::*;

/// What the name `valkey.test` means to the instances that this starts.
struct Name(TempDir);

impl Name {
    fn pointing_to(address: &str) -> Self {
        let name = Self(tempfile::tempdir().unwrap());
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-Wall", "-Werror"]).arg(repository("tests/support/names.c"));
        process::run(compiler.args(["-ldl", "-o", "names.so"]).current_dir(name.0.path()));
        name.point_to(address);
        name
    }

    fn point_to(&self, address: &str) {
        std::fs::write(self.0.path().join("address"), address).unwrap();
    }

    fn serve(&self, config: &Config) -> Levee {
        let mut command = levee::binary();
        command.env("LD_PRELOAD", self.0.path().join("names.so")).env("LEVEE_TEST_NAME", self.0.path().join("address"));
        Levee::launch(&config.text(), command).ready()
    }
}

#[test]
fn a_demoted_primary_is_left_for_the_one_that_has_its_name_now() {
    let postgres = Postgres::start();
    for (program, rules) in [("valkey", ""), ("redis-6", ""), ("valkey", "-info")] {
        let start = |more: &str| {
            Valkey::start_program(program, &format!("user levee on >hunter2 ~* +@all {rules}\n{more}"), &[])
        };
        let (old, name) = (start(""), Name::pointing_to("127.0.0.1"));
        let new = start("");
        // Both answer on one port, at two addresses.
        let forwarder = Proxy::at(("127.0.0.2", old.port), new.port);
        let url = format!("'redis://levee:hunter2@valkey.test:{}'", forwarder.port);
        let config =
            patient(&postgres, "url", url).set("l1.size", "'1MiB'").set("defaults.stale_while_revalidate", "'0s'");
        postgres.sql("update item set value = 'old'");
        let (writer, reader) = (name.serve(&config), name.serve(&config));
        assert_eq!(reader.get("/items/1").value(), "old");

        name.point_to("127.0.0.2");
        let nowhere = Proxy::to(new.port);
        nowhere.cut();
        old.run(&format!("REPLICAOF 127.0.0.1 {}", nowhere.port));
        postgres.sql("update item set value = 'new'");
        eventually("a purge succeeds", || writer.try_purge(r#"{"path": "/items/1"}"#).status == 200);
        eventually("the other instance has it", || reader.get("/items/1").value() == "new");
        assert!(errors(&reader, "replica") > 0.0);
    }
}

#[test]
fn look_ups_that_hang_do_not_hold_up_large_answers() {
    let (postgres, valkey, name) = (Postgres::start(), Valkey::start(), Name::pointing_to("127.0.0.1"));
    let config = config(&postgres, "url", format!("'valkey://valkey.test:{}'", valkey.port));
    let levee = name.serve(&config.set("server.threads", "1").one("/large/{n}", "select repeat(:n::text, 20000)", ""));
    name.point_to("");
    valkey.run("CLIENT KILL TYPE normal");
    eventually("many attempts have timed out", || {
        levee.get("/echo/1").status == 200 && errors(&levee, "unreachable") > 15.0
    });
    assert_eq!(levee.get("/large/1").source(), "db");
    name.point_to("127.0.0.1");
    eventually("L2 is back", || levee.get("/large/1").source() == "l2");
}

#[test]
fn a_listed_name_vouches_for_the_address_that_a_node_announces() {
    let ((_folder, path), postgres) = (certificates(), Postgres::start());
    let by_name = "-CA ca.crt -CAkey ca.key -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:false";
    issue(&path, "named", by_name);
    issue(&path, "stranger", &by_name.replace("localhost", "stranger.test"));
    for (certificate, source) in [("named", "l2"), ("stranger", "db")] {
        let [port, sentinel_port] = [free_port(), free_port()];
        let tls = |port: u16, name: &str| {
            format!(
                "tls-port {port}\ntls-cert-file {path}/{name}.crt\ntls-key-file {path}/{name}.key\ntls-ca-cert-file {path}/ca.crt\ntls-auth-clients no\n"
            )
        };
        let _primary = Valkey::start_program("redis", &tls(port, certificate), &[]);
        let settings =
            tls(sentinel_port, "named") + &format!("tls-replication yes\nsentinel monitor main 127.0.0.1 {port} 1");
        let _sentinel = Valkey::start_program("redis", &settings, &["--sentinel"]);
        let setting = format!("{{ urls = ['rediss://localhost:{sentinel_port}'], name = 'main' }}");
        let levee = patient(&postgres, "sentinel", setting).set("valkey.ca_file", format!("'{path}/ca.crt'")).serve();
        levee.get("/items/1");
        assert_eq!(levee.get("/items/1").source(), source);
    }
}

#[test]
fn only_the_sentinels_may_have_a_password() {
    let (postgres, primary) = (Postgres::start(), Valkey::start());
    let settings = format!("requirepass hunter2\nsentinel monitor main 127.0.0.1 {} 1", primary.port);
    let sentinel = Valkey::start_program("valkey", &settings, &["--sentinel"]);
    let setting = format!("{{ urls = ['valkey://:hunter2@127.0.0.1:{}'], name = 'main' }}", sentinel.port);
    let levee = patient(&postgres, "sentinel", setting).serve();
    assert_eq!([(); 2].map(|()| levee.get("/items/1").summary()), ["old from db", "old from l2"]);
}
