//! Levee's verdict on a server, beside psql's.

use std::process::Command;

use super::*;
use crate::support::certificates::{certificates, issue, openssl, signed_by};

const SCRAM: &str = "host all reader 127.0.0.1/32 scram-sha-256";

fn server(path: &str, certificate: Option<&str>, rules: &str, more: &str) -> Postgres {
    let file = format!("{path}/hba-{}", free_port());
    std::fs::write(&file, format!("{rules}\nhost all keeper,postgres 127.0.0.1/32 trust\n")).unwrap();
    let tls = |name: &str| format!("ssl = on\nssl_cert_file = '{path}/{name}.crt'\nssl_key_file = '{path}/{name}.key'");
    Postgres::start_with(&format!("hba_file = '{file}'\n{}\n{more}", certificate.map(tls).unwrap_or_default()))
}

/// With no CA of the user's own, and with `ca.crt` as the system's.
fn bare(mut command: Command, path: &str) -> Output {
    Output::of(command.current_dir(path).env("HOME", "/nonexistent").env("SSL_CERT_FILE", format!("{path}/ca.crt")))
}

fn url(postgres: &Postgres, settings: &str) -> String {
    format!("postgres://reader:hunter2@127.0.0.1:{}/postgres?connect_timeout=30&{settings}", postgres.port)
}

/// "refused", or whether the server's log says that the last login had TLS.
fn verdict(postgres: &Postgres, output: &Output) -> &'static str {
    let log = postgres.process.log();
    match log.lines().rfind(|line| line.contains("connection authorized: user=reader")) {
        Some(line) if output.code == 0 && line.contains("SSL enabled") => "tls",
        Some(_) if output.code == 0 => "plain",
        _ => "refused",
    }
}

fn by_levee(postgres: &Postgres, path: &str, settings: &str) -> (&'static str, String) {
    let mut command = binary();
    command.args(["init", "--database-url", &url(postgres, settings)]);
    let output = bare(command, path);
    (verdict(postgres, &output), output.stderr)
}

#[test]
fn each_mode_connects_where_psql_does_and_as_safely() {
    let (_folder, path) = certificates();
    issue(&path, "elsewhere", &signed_by("ca").replace("IP:127.0.0.1", "DNS:elsewhere.invalid"));
    issue(&path, "127.0.0.1", "");
    openssl(&path, "req -new -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout old.key -out old.csr");
    openssl(&path, "x509 -req -in old.csr -CA ca.crt -CAkey ca.key -days 2 -out old.crt");
    postgres::give_away(path.as_ref());
    let is_version_1 = openssl(&path, "x509 -in old.crt -noout -text").contains("Version: 1");
    let (only_tls, only_plain) = (SCRAM.replace("host ", "hostssl "), SCRAM.replace("host ", "hostnossl "));
    let mut seen = std::collections::BTreeSet::new();
    for (certificate, rules, more) in [
        (None, SCRAM, ""),
        (Some("server"), SCRAM, ""),
        (Some("server"), &only_tls, "ssl_max_protocol_version = 'TLSv1.2'"),
        (Some("server"), &only_plain, ""),
        (Some("elsewhere"), "host all reader 127.0.0.1/32 password", ""),
        (Some("127.0.0.1"), "host all reader 127.0.0.1/32 trust", ""),
        (Some("old"), SCRAM, ""),
        (Some("old"), &only_tls, "ssl_max_protocol_version = 'TLSv1.2'"),
    ] {
        let postgres =
            server(&path, certificate, rules, &format!("log_connections = on\nlog_statement = none\n{more}"));
        for settings in [
            "",
            "sslmode=disable",
            "sslmode=allow",
            "ssl=true",
            "channel_binding=require",
            "sslmode=require&ssl_min_protocol_version=TLSv1.3",
            "sslmode=prefer&sslrootcert=other.crt",
            "sslmode=require&sslrootcert=other.crt",
            "sslmode=verify-ca&sslrootcert=ca.crt",
            "sslmode=verify-full&sslrootcert=ca.crt",
            "sslmode=verify-full&sslrootcert=other.crt",
            "sslmode=verify-full&sslrootcert=127.0.0.1.crt",
            "sslmode=verify-full&sslrootcert=missing.crt",
        ] {
            let mut psql = postgres.client("psql");
            psql.args(["-Xw", &url(&postgres, settings), "-c", "select"]);
            let (expected, (found, message)) =
                (verdict(&postgres, &bare(psql, &path)), by_levee(&postgres, &path, settings));
            if certificate == Some("old") && is_version_1 && settings.contains("=ca.crt") {
                assert!(found == "refused" && message.contains("X.509 version 1"), "{message}");
            } else if settings.starts_with("sslmode=prefer&") {
                // psql gives up TLS where the check fails. Levee keeps it, and says that it checks nothing.
                assert!(
                    found == by_levee(&postgres, &path, "").0 && message.contains("lets any server pass"),
                    "{message}"
                );
            } else {
                assert_eq!(found, expected, "{certificate:?}, {rules}, {more}, {settings}: {message}");
            }
            seen.insert(expected);
        }
    }
    assert_eq!(seen.len(), 3);
}

/// These are of other drivers, or of a later psql than some systems have.
#[test]
fn demands_that_psql_may_not_know_are_kept_too() {
    let (_folder, path) = certificates();
    issue(&path, "private", &signed_by("other"));
    let servers = [None, Some("server"), Some("private")]
        .map(|certificate| server(&path, certificate, SCRAM, "log_connections = on"));
    for (settings, expected) in [
        ("sslrootcert=system", ["refused", "tls", "refused"]),
        ("sslMode=verify-full", ["refused", "tls", "refused"]),
        ("sslaccept=strict&sslcert=other.crt", ["refused", "refused", "tls"]),
        ("sslmode=disable&ssl=on", ["refused", "tls", "tls"]),
        ("sslmode=verify-full&ssl=false&sslrootcert=ca.crt", ["refused", "tls", "refused"]),
        ("sslmode=disable&sslcrldir=.&requirepeer=x&sslcertmode=disable", ["plain"; 3]),
        ("require_auth=scram-sha-256", ["plain", "tls", "tls"]),
        ("require_auth=!scram-sha-256,!none", ["refused"; 3]),
    ] {
        assert_eq!(servers.each_ref().map(|postgres| by_levee(postgres, &path, settings).0), expected, "{settings}");
    }
}

#[test]
fn a_root_that_is_no_ca_vouches_only_for_itself_and_a_pss_signature_can_be_bound_to() {
    let (_folder, path) = certificates();
    issue(&path, "pinned", "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false");
    issue(&path, "child", &signed_by("pinned"));
    let pss = "-newkey rsa:2048 -nodes -sha384 -sigopt rsa_padding_mode:pss -subj /CN=pss -keyout pss.key -out pss.crt";
    openssl(&path, &format!("req -x509 {pss}"));
    postgres::give_away(path.as_ref());
    let pinned = "sslmode=verify-full&sslrootcert=pinned.crt";
    for (certificate, settings, expected) in
        [("pinned", pinned, "tls"), ("child", pinned, "refused"), ("pss", "channel_binding=require", "tls")]
    {
        let (found, message) =
            by_levee(&server(&path, Some(certificate), SCRAM, "log_connections = on"), &path, settings);
        assert_eq!(found, expected, "{certificate}: {message}");
    }
}

#[test]
fn a_revoked_certificate_is_refused() {
    let (_folder, path) = certificates();
    let postgres = server(&path, Some("server"), SCRAM, "log_connections = on");
    let ca = "[ca]\ndefault_ca = own\n[own]\ndatabase = index\ncrlnumber = number\ndefault_md = sha256\ndefault_crl_days = 2\n";
    for (name, text) in [("ca.cnf", ca), ("index", ""), ("number", "01\n")] {
        std::fs::write(format!("{path}/{name}"), text).unwrap();
    }
    for (command, expected) in [("-gencrl", "tls"), ("-revoke server.crt", "refused")] {
        for command in [command, "-gencrl -out list.crl"] {
            openssl(&path, &format!("ca -config ca.cnf -cert ca.crt -keyfile ca.key {command}"));
        }
        let (found, message) = by_levee(&postgres, &path, "sslmode=verify-full&sslrootcert=ca.crt&sslcrl=list.crl");
        assert_eq!(found, expected, "{message}");
    }
}

#[test]
fn certificates_that_are_renewed_on_disk_count_from_the_next_connection() {
    let (_folder, path) = certificates();
    let postgres = server(&path, Some("server"), SCRAM, "");
    let config = at(
        &postgres,
        &url(&postgres, &format!("sslmode=verify-full&channel_binding=require&sslrootcert={path}/ca.crt")),
    );
    let levee = config.route("/text/{n}", "select repeat('x', :n)", "returns = 'value'").serve();
    assert_eq!(levee.get("/text/3000000").body.len(), 3_000_002);

    issue(&path, "ca", "");
    issue(&path, "server", &signed_by("ca"));
    postgres.as_superuser("select pg_reload_conf()");
    let mut psql = postgres.client("psql");
    psql.args(["-Xw", &url(&postgres, &format!("sslmode=verify-full&sslrootcert={path}/ca.crt")), "-c", "select"]);
    eventually("the server has its new certificate", || psql.output().unwrap().status.success());
    postgres.as_superuser("select pg_terminate_backend(pid, 30000) from pg_stat_activity where usename = 'reader'");
    assert_eq!(levee.get("/text/1").text(), r#""x""#);
}
