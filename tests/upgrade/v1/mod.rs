//! Puts the fixtures of version 1 in place, and makes the calls that its instances make.
//! Like the fixtures, nothing here may follow a change in `src`.

use std::time::{SystemTime, UNIX_EPOCH};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::support::postgres::Session;
use crate::support::*;

pub const ITEM_TRIGGER: &str = "levee_6ee09158d330_rows_13453ffcfc69f2bc";
const LABEL_TRIGGER: &str = "levee_4de57c7b0d30_rows";
/// The tag of the row of `item` whose id is 1.
pub const ITEM_1: &str = "1388608944386739592";

pub fn fixture(name: &str) -> String {
    std::fs::read_to_string(repository("tests/upgrade/v1").join(name)).unwrap()
}

/// A database in which version 1 has just stopped. Only what names the server is brought up to date.
pub fn installed() -> Postgres {
    let postgres = Postgres::start();
    postgres.sql(
        "create table label (id integer primary key, value text); insert into label values (1, 'old');
         update item set value = 'new' where id = 1",
    );
    postgres.as_superuser(&fixture("postgres.sql"));
    postgres.sql(
        "update levee.log set snapshot = pg_current_snapshot();
         update levee.epoch set identity = levee.identity(), trimmed_snapshot = pg_current_snapshot()",
    );
    postgres.sql("update levee.changes set xid = pg_current_xact_id()");
    postgres
}

fn bytes(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

pub fn store_valkey_log(valkey: &Valkey) {
    for line in fixture("valkey-log.txt").lines() {
        let (id, fields) = line.split_once(' ').unwrap();
        let mut command = redis::cmd("XADD");
        command.arg("levee:log").arg(id);
        for (name, value) in fields.split(' ').map(|field| field.split_once('=').unwrap()) {
            command.arg(name).arg(if name == "server" { valkey.info("run_id").into_bytes() } else { bytes(value) });
        }
        command.exec(&mut valkey.connect().unwrap()).unwrap();
    }
}

/// An entry's name and checksum depend on the server, and its age on the date, so those are made anew.
pub fn store_entries(postgres: &Postgres, valkey: &Valkey, file: &str) {
    for line in fixture(file).lines() {
        let (path, hex) = line.split_once(' ').unwrap();
        let (key, mut entry) = (key(postgres, path), bytes(hex));
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as u64;
        entry[18..26].copy_from_slice(&now.to_be_bytes());
        entry.truncate(entry.len() - 8);
        entry.extend(xxh3_64_with_seed(&entry, xxh3_64(&key)).to_be_bytes());
        let name = format!("levee:entry:{{{}}}", &blake3::hash(&key).to_hex()[..32]);
        redis::cmd("SET").arg(name).arg(entry).exec(&mut valkey.connect().unwrap()).unwrap();
    }
}

fn key(postgres: &Postgres, path: &str) -> Vec<u8> {
    let (route, id) = path[1..].split_once('/').unwrap();
    let mut instance = Instance::start(postgres);
    let identity = instance.session.run(
        "select concat_ws(' ', inet_server_addr(), current_setting('port'), oid, datname, current_user,
             current_setting('search_path'), '', system_identifier)
         from pg_database, pg_control_system() where datname = current_database()",
    );
    let sql = format!(
        "select pg_catalog.substr(pg_catalog.json_send(pg_catalog.row_to_json(levee_row.*)), 1, 8388609) from (select \
         value from {} where id = ($1::pg_catalog.text::integer)) levee_row",
        if route == "label" { "label" } else { "item" }
    );
    let [item, label] = instance.shapes();
    let watched = match route {
        "items" => format!("public.item {item}\0id = 0\0"),
        "label" => format!("public.label {label}\0"),
        _ => String::new(),
    };
    let hashed = format!("{identity}\0{route}\0{sql}\0one\0drop\0id\0\0value\0string\0{watched}");
    [&blake3::hash(hashed.as_bytes()).as_bytes()[..16], &[1], id.as_bytes(), &[0, 2]].concat()
}

pub struct Instance {
    session: Session,
    cursor: String,
}

impl Instance {
    pub fn start(postgres: &Postgres) -> Self {
        let mut session = postgres.session_as("reader");
        assert!(session.run("select max(version) from levee.migrations").parse::<u32>().unwrap() >= 1);
        Self { session, cursor: "null, null".into() }
    }

    /// Of `item` and `label`. Empty where a trigger is missing.
    pub fn shapes(&mut self) -> [String; 2] {
        [("item", ITEM_TRIGGER), ("label", LABEL_TRIGGER)].map(|(table, trigger)| {
            self.session.run(&format!("select levee.shape('public', '{table}', '{{{trigger}}}')"))
        })
    }

    /// The tags since its last poll.
    pub fn poll(&mut self) -> String {
        let at = &self.cursor;
        self.session.run(&format!("begin read write; select levee.cut({at}, true); select levee.trim(); commit"));
        let tags = self.session.run(&format!("select array(select unnest(tags) from levee.read({at}))"));
        self.cursor = self.session.run("select format('%L, %s', epoch, position) from levee.read(null, null)");
        tags
    }

    pub fn purge(&mut self, tag: i64) {
        self.session.run(&format!("begin read write; select levee.append('{{{tag}}}', false); commit"));
    }
}
