vcl 4.1;

backend origin { .host = "127.0.0.1"; .port = "@origin@"; }

# Each `return` skips the built-in checks that this workload does not need.
sub vcl_recv { return (hash); }
sub vcl_hash { hash_data(req.url); return (lookup); }
sub vcl_backend_response { set beresp.ttl = 1h; return (deliver); }
