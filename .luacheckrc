files["src/valkey/scripts"] = { std = "lua51", read_globals = { "redis", "KEYS", "ARGV" } }
files["benches/keys.lua"] = { std = "luajit", globals = { "init", "request", "done" } }
