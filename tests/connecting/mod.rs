//! Connection strings as users bring them.

mod hosts;
mod psql;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::levee::{Output, binary, run_on};
use crate::support::*;

fn at(postgres: &Postgres, url: &str) -> Config {
    Config::new(postgres).set("postgres.url", format!("{url:?}")).unset("postgres.connect_timeout")
}

#[test]
fn the_forms_of_other_drivers_connect_and_choose_their_schema() {
    let postgres = Postgres::start_with("unix_socket_directories = '/tmp'");
    postgres.sql(r#"create schema "App"; grant usage on schema "App" to reader; create table "App".item (id int primary key, value text);
                    insert into "App".item values (1, 'app')"#);
    let (port, (_pooler, pooled)) = (postgres.port, crate::pooler::start_pooler(&postgres, ""));
    for (url, expected) in [
        (format!("host=127.0.0.1 port={port} user = 'reader' dbname=postgres connect_timeout=30"), "old"),
        (
            format!("postgres://reader:hunter2@/postgres?host=/tmp&port={port}&sslmode=require&connect_timeout=30"),
            "old",
        ),
        (format!("postgresql://reader@%2Ftmp:{port}/postgres?schema=public&connect_timeout=30"), "old"),
        (
            format!(
                "postgresql+psycopg://reader@/postgres?host=127.0.0.1:{}&host=127.0.0.1:{port}&connect_timeout=30",
                free_port()
            ),
            "old",
        ),
        (format!("postgresql://reader@127.0.0.1:{port}/postgres?schema=App&connect_timeout=30"), "app"),
        (format!("postgresql://reader@127.0.0.1:{pooled}/postgres?schema=App&connect_timeout=30"), "app"),
        (
            format!(
                "jdbc:postgresql://127.0.0.1:{port}/postgres?user=reader&currentSchema=%22App%22&ApplicationName=a+b&loginTimeout=30"
            ),
            "app",
        ),
    ] {
        // `gate` is in `public`.
        let levee = at(&postgres, &url).item("").serve();
        assert_eq!(levee.get("/items/1").value(), expected, "{url}");
        assert!(!levee.process.log().contains("WARN"), "{url}");
        let config = Output::of(binary().args(["init", "--database-url", &url])).succeeded().stdout;
        assert_eq!(config.contains("from public.item"), expected == "app", "{url}");
    }
}

#[test]
fn a_setting_is_named_if_it_is_not_used_and_refused_if_that_would_be_unsafe() {
    for (settings, code, message) in [
        ("connection_limit=5", 0, "`postgres.max_connections`"),
        ("pgbouncer=true&made_up=hunter2", 0, "`made_up`, which Levee does not use"),
        ("connect_timeout=soon", 0, "is no number"),
        ("target_session_attrs=best", 0, "must be one of: any, primary"),
        ("sslmode=verify-full", 0, "where psql would refuse"),
        ("sslmode=require&sslrootcert=/missing", 0, "does not exist"),
        ("sslMode=hunter2", 1, "`sslmode` must be one of"),
        ("gssencmode=require", 1, "cannot honour its `gssencmode`"),
        ("password=a&hunter2", 0, "a setting with no value"),
        ("hunter2@host/db", 1, "a `?` in its password"),
        ("port=1,2", 1, "not of one length"),
    ] {
        let file = format!("postgres.url = 'postgres://reader:hunter2@127.0.0.1/x?{settings}'");
        let output = run_on(file, &["check", "--offline"], &[("HOME", "/nonexistent")]);
        assert!(
            output.code == code && output.stderr.contains(message) && !output.stderr.contains("hunter2"),
            "{settings}: {}",
            output.stderr
        );
    }
}

/// Answers each connection's first message, or else passes it on to Postgres. Returns its port.
fn front(postgres: &Postgres, answer: impl Fn(&[u8]) -> Option<Vec<u8>> + Copy + Send + 'static) -> u16 {
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), postgres.port);
    let port = listener.local_addr().unwrap().port();
    let serve = move |mut client: TcpStream| {
        let mut first = [0; 4096];
        let length = client.read(&mut first)?;
        if let Some(bytes) = answer(&first[..length]) {
            return client.write_all(&bytes);
        }
        let mut server = TcpStream::connect(("127.0.0.1", target))?;
        server.write_all(&first[..length])?;
        let (mut from, mut to) = (server.try_clone()?, client.try_clone()?);
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        std::io::copy(&mut client, &mut server).map(drop)
    };
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|client| _ = std::thread::spawn(move || serve(client)))
    });
    port
}

fn fatal(code: &str, message: &[u8]) -> Vec<u8> {
    let fields = [b"SFATAL\0C", code.as_bytes(), b"\0M", message, b"\0\0"].concat();
    [b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], &fields].concat()
}

fn behind(postgres: &Postgres, port: u16, more: &str) -> Config {
    at(postgres, &format!("postgres://reader@127.0.0.1:{port}/postgres?sslmode=disable&{more}")).item("")
}

#[test]
fn a_proxy_may_refuse_startup_options_in_its_own_words() {
    let postgres = Postgres::start();
    let port = front(&postgres, |startup| {
        let has_options = startup.windows(8).any(|part| part == b"options\0");
        has_options.then(|| fatal("0A000", b"Feature not supported: command-line options"))
    });
    assert_eq!(behind(&postgres, port, "connect_timeout=30").serve().get("/items/1").value(), "old");
}

#[test]
fn a_refusal_in_latin_1_ends_the_start() {
    let postgres = Postgres::start();
    let port =
        front(&postgres, |_| Some(fatal("28P01", b"Passwort-Authentifizierung f\xfcr \xbbreader\xab fehlgeschlagen")));
    let mut levee = behind(&postgres, port, "connect_timeout=30").launch();
    levee.process.wait_for_log("check the role and password");
    assert_eq!(levee.process.wait().code(), Some(1));
}

#[test]
fn the_urls_timeout_gives_a_server_time_to_wake() {
    let postgres = Postgres::start();
    let port = front(&postgres, |_| {
        std::thread::sleep(std::time::Duration::from_secs(2));
        None
    });
    assert!(behind(&postgres, port, "").run(&["check"]).stderr.contains("did not answer in time"));
    behind(&postgres, port, "connect_timeout=30").run(&["check"]).succeeded();
}
