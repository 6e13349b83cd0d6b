//! A sandbox whose `www` is served.

use std::net::{TcpListener, TcpStream};
use std::ops::Deref;

use crate::common::{Running, Sandbox, wait_until};

/// Nothing of the machine's own settings may reach a test.
const ENVIRONMENT: &str = r#"unset ${!AWS_@} ${!SSL_@} {http,https,all,no}_proxy {HTTP,HTTPS,ALL,NO}_PROXY
    export XDG_CACHE_HOME=$PWD/cache"#;

pub struct Site {
    sandbox: Sandbox,
    /// For plain HTTP, for TLS, and for a server of the test's own.
    pub ports: [u16; 3],
}

impl Deref for Site {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Site {
    /// `www/img` is sealed, and holds `tree`: small files, and `big`, which is 12 MiB of noise.
    pub fn new() -> Self {
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let site = Site {
            sandbox: Sandbox::new(),
            ports: listeners.map(|it| it.local_addr().unwrap().port()),
        };
        site.sh("mkdir -p www tree/dir; for n in $(seq 200); do seq $n 999 >tree/dir/$n; done
                 head -c 12M /dev/urandom >tree/big; satchel pack tree www/img; satchel seal www/img");
        site
    }

    pub fn served() -> Self {
        let site = Self::new();
        site.start_nginx();
        site
    }

    fn with_environment(&self, script: &str) -> String {
        let [web, tls, own] = self.ports;
        format!(
            "{ENVIRONMENT}; WEB=http://127.0.0.1:{web} TLS=https://localhost:{tls} OWN=http://127.0.0.1:{own}\n{script}"
        )
    }

    /// With the URLs of the three ports in `$WEB`, `$TLS` and `$OWN`.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        self.sh(&self.with_environment(script))
    }

    /// It must fail with one line that has these words, and no secret.
    #[track_caller]
    pub fn refuses(&self, script: &str, words: &str) {
        let said = self.run(&format!("if {{ {script}; }} 2>&1; then exit 1; fi"));
        assert!(
            said.contains(words)
                && said.lines().count() == 1
                && !said.replace("AWS_SECRET_", "").contains("SECRET"),
            "{said}"
        );
    }

    pub fn start(&self, server: &str, port: u16) -> Running {
        let running = self.spawn(&self.with_environment(server));
        wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        running
    }

    pub fn start_nginx(&self) {
        let ([web, tls, _], root) = (self.ports, self.root().display());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {root}/nginx;"))
            .concat();
        let configuration = format!(
            "daemon off; master_process off; pid {root}/nginx.pid; events {{}}
            http {{
                {temporary}
                log_format own '$body_bytes_sent $request_uri $http_authorization'; access_log {root}/access own;
                server {{
                    listen 127.0.0.1:{web}; listen 127.0.0.1:{tls} ssl;
                    ssl_certificate {root}/cert.pem; ssl_certificate_key {root}/key.pem; root {root}/www;
                    location /denied {{ return 403; }}
                    location /whole/ {{ max_ranges 0; alias {root}/www/; }}
                    location /signed/ {{ if ($arg_token != SECRET) {{ return 403; }} alias {root}/www/; }}
                    location /moved {{ return 302 http://localhost:{web}/img; }}
                    location /loop {{ return 307 /loop; }}
                    location /wrong {{ add_header Content-Range 'bytes 5-5/9'; return 206 x; }}
                }}
            }}"
        );
        std::fs::write(self.path("nginx.conf"), configuration).unwrap();
        self.sh("test -e cert.pem || openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
                 -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem 2>/dev/null");
        self.start("exec nginx -e stderr -c $PWD/nginx.conf", web);
    }

    /// See `faulty_server.py`.
    pub fn start_faulty_server(&self) -> Running {
        std::fs::write(self.path("server.py"), include_str!("faulty_server.py")).unwrap();
        self.start(&format!("exec python3 server.py {}", self.ports[2]), self.ports[2])
    }

    /// A line for each request to nginx since the last call: bytes, URL and credentials.
    #[track_caller]
    pub fn take_log(&self) -> String {
        // It has one thread, so all that it has answered is logged before it answers this.
        self.refuses("satchel info $WEB/denied", "403");
        self.sh("grep -av ' /denied ' access || true; : >access")
    }

    /// How many those requests were, and the bytes of their bodies.
    #[track_caller]
    pub fn traffic(&self) -> (usize, u64) {
        let log = self.take_log();
        (
            log.lines().count(),
            log.lines().map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum(),
        )
    }
}
