//! Each kind of SQL keeps its entry through a write that cannot change it, and loses it to one that can.

use super::*;

const TABLES: &str = "
    create type status as enum ('open', 'done');
    create table t (id int primary key, tenant int, no int, kind int, login text collate \"en-x-icu\", name citext, path text, s status, v int, unique (tenant, no));
    insert into t select n, n % 2, n / 2, 0, 'u' || n, 'N' || n, lpad(n::text, 3, '0') || '001', 'open', 0 from generate_series(0, 9) n;
    create table u (id int primary key, t int, about text, code text, verb int, run int, v int); create index on u (verb);
    insert into u select n, n, n, 'c' || n, 0, n, 0 from generate_series(0, 9) n;
    create table featured (t int); insert into featured values (1);
";

/// A route, a write that must keep its entry, and one that must drop it. `:x` is 1 and `:s` is `u1`.
fn assert_narrowed(postgres: &Postgres, cases: &[(&str, &str, &str)]) {
    let levee = numbered(Config::new(postgres), cases.iter().map(|(sql, ..)| *sql)).migrate().serve();
    for (number, (sql, harmless, changing)) in cases.iter().enumerate() {
        let given =
            [(":x", "x=1"), (":s", "s=u1")].into_iter().filter(|(name, _)| sql.replace("::", "").contains(name));
        let path = format!("/r{number}?{}", Vec::from_iter(given.map(|(_, value)| value)).join("&"));
        let watches = || levee.route_status(&format!("r{number}"))["watches"].to_string();
        assert!(!drops(postgres, &levee, &path, harmless), "{sql}: {}", watches());
        let before = levee.get_strict(&path).body;
        postgres.sql(changing);
        assert_ne!(levee.get_strict(&path).body, before, "{sql}: {}", watches());
    }
    assert_eq!(levee.metric("levee_witness_failures_total"), 0.0);
}

const NEW_T: &str = "insert into t (id, tenant, no, kind, login, name, path, s) select max(id) + 1, 7, max(id) + 1, 0, 'new', 'new', '777', 'done' from t";
const OTHER_T: &str = "update t set v = v + 1 where id = 8";
const OWN_T: &str = "update t set v = v + 1 where id = 1";

#[test]
fn filters_that_depend_on_their_parameters() {
    let postgres = Postgres::start();
    postgres.sql(TABLES);
    assert_narrowed(
        &postgres,
        &[
            ("select v from t where :x = 0 or id = :x", NEW_T, OWN_T),
            ("select v from t where case when :x > 0 then id = :x else true end", NEW_T, OWN_T),
            ("select v from t where login = lower(:s)", NEW_T, OWN_T),
            // The Kelvin sign.
            ("select v from t where lower(login) = 'k'", NEW_T, "insert into t (id, login) values (-4, '\u{212a}')"),
            ("select v from t where id = :x + 0", NEW_T, OWN_T),
            ("select v from t where s = cast(replace(:s, 'u1', 'open') as status)", NEW_T, OWN_T),
            ("select v from t where lower(login) = lower(:s)", NEW_T, "insert into t (id, login) values (-1, 'U1')"),
            (
                "select v from t where name = ('n' || :x::int)::citext",
                NEW_T,
                "insert into t (id, name) values (-2, 'n1')",
            ),
            (
                "select v from t where path like '00' || :x::int || '%'",
                NEW_T,
                "insert into t (id, path) values (-3, '001002')",
            ),
            ("select v from t where tenant = :x and no = 0", "update t set v = v + 1 where id = 0", OWN_T),
            ("select v from t where tenant = :x and no = 0 and kind = 0", "update t set v = v + 1 where id = 3", OWN_T),
            ("select trim(login), v from t where id = :x and login like '%' || :s || '%'", NEW_T, OWN_T),
        ],
    );
}

#[test]
fn joins_and_trees() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{TABLES} create table mail (id int primary key, box int, sender int); create index on mail (box);
         insert into mail select n, 1, n % 5 from generate_series(1, 1500) n;
         create table node (id int primary key, parent int); insert into node values (1, null), (2, 1), (3, 2), (4, null); analyze"
    ));
    let new_u = "insert into u select max(id) + 1, 8, '8', 'new', 0, 77, 0 from u";
    assert_narrowed(
        &postgres,
        &[
            ("select t.v from t left join u on u.t = t.id where u.code = 'c' || :x::int", NEW_T, OWN_T),
            (
                "select t.v from t left join u on u.t = t.id join item on item.id = u.run where item.id = :x",
                NEW_T,
                OWN_T,
            ),
            (
                "select t.id, u.v from t left join u on u.id = t.id where t.id > 0 order by t.id limit 2",
                new_u,
                "update u set v = v + 1 where id = 2",
            ),
            (
                "select o.v from u s join u o on o.verb = s.verb and o.run = s.run where s.id = :x",
                new_u,
                "insert into u values (-1, 0, '', '', 0, 1, 5)",
            ),
            (
                "select u.id from t join u on u.about = t.id::text where t.login = :s",
                new_u,
                "insert into u (id, about) values (-2, '1')",
            ),
            ("select t.v from featured f join t on t.id = f.t", OTHER_T, OWN_T),
            ("select sum(t.v) from mail m join t on t.id = m.sender where box = :x", OTHER_T, OWN_T),
            (
                "with recursive tree as (select id from node where id = :x union all select n.id from node n join tree on n.parent = tree.id) table tree",
                "insert into node values (5, 4)",
                "insert into node values (6, 3)",
            ),
        ],
    );
}

#[test]
fn functions_and_policies_with_helpers() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{TABLES} create function of_tenant(tenant_id int) returns setof t language sql as 'select * from t where tenant = tenant_id';
         create function total(n int) returns int language plpgsql as $$
             declare sum int; begin select v into sum from t where id = n; if not found then raise no_data_found; end if; return sum; end $$;
         create function wrapped(n int) returns int return total(n);
         create table member (team int, who text); insert into member values (1, 'u1'), (2, 'u2');
         create function teams_of(name text) returns setof int language sql security definer set search_path = ''
             as 'select team from public.member where who = name';
         create table doc (team int); insert into doc values (1), (2)"
    ));
    assert_narrowed(
        &postgres,
        &[
            ("select id, v from of_tenant(:x)", OTHER_T, OWN_T),
            ("select id, v from of_tenant(:x) where id = 1", "update t set v = v + 1 where id = 3", OWN_T),
            ("select total(:x)", OTHER_T, OWN_T),
            ("select wrapped(t) from u where id = :x", OTHER_T, OWN_T),
            // A write to the function's table lets a row pass that did not.
            ("select code from u where run = :x and total(t) = 100", OTHER_T, "update t set v = 100 where id = 1"),
            (
                "select code from u where total(t) = 200",
                "update u set code = 'new' where id = 8",
                "update t set v = 200 where id = 4",
            ),
            (
                "select count(*) from doc where team in (select teams_of(:s))",
                "insert into member values (2, 'u3'); insert into doc values (2)",
                "insert into member values (2, 'u1')",
            ),
        ],
    );
}

#[test]
fn a_computed_value_that_fails_costs_no_answer_and_no_other_witness() {
    let postgres = Postgres::start();
    postgres.sql(TABLES);
    let sql = "select u.code as value from t join u on u.id = t.no where t.id = :id \
               union all select login from t where case when :id <> 2 then id = 100 / (:id - 2) end";
    let levee = Config::new(&postgres).route("/r/{id}", sql, "watch = true").migrate().serve();
    assert_eq!(levee.get("/r/2").text(), r#"[{"value":"c1"}]"#);
    assert_eq!(levee.metric("levee_witness_failures_total"), 1.0);
    assert!(!drops(&postgres, &levee, "/r/2", "update u set code = 'new' where id = 5"), "{}", levee.explain("/r/2"));
}

#[test]
fn a_witness_that_has_become_slow_is_given_up() {
    let postgres = Postgres::start();
    // The answer never gets to the filter, since no tenant is that high. The witness does.
    postgres.sql(&format!(
        "{TABLES} create function slow(int) returns bool immutable cost 1 language plpgsql as
             'begin perform from generate_series(1, 50000) n where n < 0; return true; end'"
    ));
    let sql = "select u.v from t join u on u.t = t.id where t.tenant = :id and slow(t.no) and :id > 5";
    let levee = Config::new(&postgres).route("/r/{id}", sql, "watch = true").migrate().serve();
    let load = || {
        levee.purge_path("/r/1");
        levee.get("/r/1");
    };
    eventually("it is given up", || {
        load();
        levee.metric("levee_witnesses_dropped_total") == 1.0
    });
    let witnessed = postgres.process.log().matches("levee_source_0 as").count();
    load();
    assert_eq!(postgres.process.log().matches("levee_source_0 as").count(), witnessed);
    assert!(drops(&postgres, &levee, "/r/1", "update u set v = 1 where id = 8"));
}
