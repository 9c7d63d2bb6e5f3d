//! TLS with a private CA, and passwords, for both backends.

use crate::support::certificates::certificates;
use crate::support::*;

#[test]
fn postgres_is_verified_against_a_private_ca_and_takes_a_password() {
    let (_folder, path) = certificates();
    std::fs::write(
        format!("{path}/hba"),
        "hostssl all reader 127.0.0.1/32 scram-sha-256\nhost all keeper 127.0.0.1/32 trust\n",
    )
    .unwrap();
    let postgres = Postgres::start_with(&format!(
        "ssl = on\nssl_cert_file = '{path}/server.crt'\nssl_key_file = '{path}/server.key'\nhba_file = '{path}/hba'"
    ));
    let config = |password: &str, ca: &str| {
        let url = format!(
            "'postgres://reader:{password}@127.0.0.1:{}/postgres?sslmode=verify-full&sslrootcert={path}/{ca}.crt'",
            postgres.port
        );
        Config::new(&postgres).set("postgres.url", url).item("")
    };
    assert_eq!(config("hunter2", "ca").serve().get("/items/1").value(), "old");
    for (wrong, cause) in
        [(config("hunter2", "other"), "certificate"), (config("hunter3", "ca"), "password authentication failed")]
    {
        let output = wrong.run(&["serve"]);
        assert!(
            output.code == 1 && output.stderr.contains(cause) && !output.stderr.contains("hunter"),
            "{}",
            output.stderr
        );
    }
}

/// On Redis 7, whose Debian build has TLS.
#[test]
fn valkey_is_verified_against_a_private_ca_and_takes_an_acl_user() {
    let ((_folder, path), port, postgres) = (certificates(), free_port(), Postgres::start());
    let docs = std::fs::read_to_string(repository("docs/valkey.md")).unwrap();
    let documented_rules = docs.lines().find_map(|line| line.strip_prefix("user levee on >a-long-password")).unwrap();
    let settings = format!(
        "tls-port {port}\ntls-cert-file {path}/server.crt\ntls-key-file {path}/server.key\ntls-auth-clients no\nuser \
         levee on >hunter2{documented_rules}"
    );
    let valkey = Valkey::start_program("redis", &settings, &[]);
    let config = |password: &str, ca: &str| {
        let config = Config::new(&postgres)
            .valkey(&valkey)
            .set("valkey.url", format!("'valkeys://levee:{password}@127.0.0.1:{port}'"));
        config
            .set("valkey.ca_file", format!("'{path}/{ca}.crt'"))
            .set("l1.size", "0")
            .set("postgres.queries_per_second", "1000")
            .item("")
    };
    let levee = config("hunter2", "ca").serve();
    assert_eq!([(); 2].map(|()| levee.get("/items/1").summary()), ["old from db", "old from l2"]);
    levee.purge_path("/items/1");
    assert_eq!(valkey.call::<Vec<redis::Value>>("ACL LOG"), [], "the documented rules allow all that Levee sends");

    for wrong in [config("hunter2", "other"), config("hunter3", "ca")] {
        let warning = wrong.run(&["check"]).stderr;
        assert!(warning.contains("Valkey cannot be reached") && !warning.contains("hunter"), "{warning}");
        assert_eq!(wrong.serve().get("/items/1").source(), "db");
    }
}

#[test]
fn a_primary_and_its_sentinel_may_have_different_passwords() {
    let (postgres, primary) = (Postgres::start(), Valkey::start_with("requirepass hunter2-primary"));
    let settings = format!(
        "requirepass hunter2-sentinel\nsentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main hunter2-primary",
        primary.port
    );
    let sentinel = Valkey::start_program("redis", &settings, &["--sentinel"]);
    let levee = Config::new(&postgres)
        .set(
            "valkey.sentinel",
            format!("{{ urls = ['redis://:hunter2-sentinel@127.0.0.1:{}'], name = 'main' }}", sentinel.port),
        )
        .set("valkey.password", "'hunter2-primary'")
        .set("l1.size", "0")
        .item("")
        .serve();
    eventually("L2 is in use", || levee.get("/items/1").source() == "l2");
    levee.purge_path("/items/1");
}

#[test]
fn the_wal_stream_connects_as_every_other_connection_does() {
    let (_folder, path) = certificates();
    let rules = "local all reader md5\nhostssl all reader 127.0.0.1/32 scram-sha-256 clientcert=verify-ca\nhost all keeper,postgres \
                 127.0.0.1/32 trust\n";
    std::fs::write(format!("{path}/hba"), rules).unwrap();
    let postgres = Postgres::start_streaming(&format!(
        "ssl = on\nssl_cert_file = '{path}/server.crt'\nssl_key_file = '{path}/server.key'\nssl_ca_file = \
         '{path}/ca.crt'\nhba_file = '{path}/hba'\nunix_socket_directories = '{path}'"
    ));
    let certificates = format!("sslrootcert={path}/ca.crt&sslcert={path}/server.crt&sslkey={path}/server.key");
    for (encryption, host, settings) in [
        ("scram-sha-256", "127.0.0.1", format!("sslmode=verify-full&{certificates}")),
        ("scram-sha-256", "unresolved.invalid", format!("hostaddr=127.0.0.1&sslmode=verify-ca&{certificates}")),
        ("md5", "localhost", format!("host={path}")),
    ] {
        postgres.as_superuser(&format!(
            "set password_encryption = '{encryption}'; alter role reader password 'hunter2/é@%'"
        ));
        let url = format!("'postgres://reader:hunter2%2F%C3%A9%40%25@{host}:{}/postgres?{settings}'", postgres.port);
        crate::wal::assert_follows(
            &Config::new(&postgres)
                .streaming()
                .set("postgres.url", url)
                .item("watch = ['item.id = :id']")
                .migrate()
                .serve(),
            &postgres,
        );
    }
}
