//! S3 servers for the tests, and just enough of a client to look behind shardfs's back.
//! Each server listens on 127.0.0.1 only, and ends with the test process at the latest.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::{Pid, Signal};

/// Prints the server's process id, and kills it when standard input closes.
const KEEPER: &str = r#""$0" -H 127.0.0.1 -p 0 >&2 & echo $!; exec 2>&-; read -r line; kill -9 $!; wait"#;

pub struct Server {
    keeper: Child,
    pid: Pid,
    port: u16,
}

pub struct Bucket {
    pub port: u16,
    pub name: String,
}

fn program() -> PathBuf {
    if let Some(chosen) = std::env::var_os("SHARDFS_TEST_MOTO") {
        return chosen.into();
    }
    let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools/bin/moto_server");
    if installed.exists() {
        installed
    } else {
        "moto_server".into()
    }
}

impl Server {
    pub fn start() -> Self {
        let mut keeper = Command::new("sh");
        keeper.args(["-c", KEEPER]).arg(program());
        let mut keeper = keeper
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let pid = BufReader::new(keeper.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let mut log = BufReader::new(keeper.stderr.take().unwrap());
        let port = (log.by_ref().lines().map(Result::unwrap))
            .find_map(|line| line.split_once("Running on http://127.0.0.1:")?.1.trim().parse().ok())
            .expect("moto_server did not start: run `make tools`, or set SHARDFS_TEST_MOTO");
        std::thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Self {
            keeper,
            pid: Pid::from_raw(pid.parse().unwrap()).unwrap(),
            port,
        }
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid, signal).unwrap();
    }

    pub fn bucket(&self) -> Bucket {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let bucket = Bucket {
            port: self.port,
            name: format!("bucket{}", COUNT.fetch_add(1, Relaxed)),
        };
        bucket.request("PUT", "", &[]);
        bucket
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Waiting closes the keeper's standard input. How the keeper ends is of no interest.
        let _ = self.keeper.wait();
    }
}

impl Bucket {
    /// The shard at a prefix, quoted for a shell.
    pub fn shard(&self, prefix: &str) -> String {
        format!("'s3://{}/{prefix}?endpoint=http://127.0.0.1:{}'", self.name, self.port)
    }

    /// moto wants a signature, but does not check it.
    fn request(&self, verb: &str, path: &str, body: &[u8]) -> Vec<u8> {
        let mut server = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        server.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let head = format!(
            "{verb} /{}{path} HTTP/1.0\r\nhost: 127.0.0.1\r\ncontent-length: {}\r\ncontent-type: application/octet-stream\r\n\
             authorization: AWS4-HMAC-SHA256 Credential=test/20200101/us-east-1/s3/aws4_request, Signature=0\r\n\r\n",
            self.name,
            body.len()
        );
        server.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut reply = Vec::new();
        server.read_to_end(&mut reply).unwrap();
        assert_eq!(reply[9], b'2', "{verb} {path}: {}", String::from_utf8_lossy(&reply));
        reply.split_off(reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4)
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        self.request("GET", &format!("/{key}"), &[])
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        self.request("PUT", &format!("/{key}"), bytes);
    }

    pub fn delete(&self, key: &str) {
        self.request("DELETE", &format!("/{key}"), &[]);
    }

    /// The first thousand keys.
    pub fn keys(&self) -> Vec<String> {
        let listing = String::from_utf8(self.request("GET", "?list-type=2", &[])).unwrap();
        listing
            .split("<Key>")
            .skip(1)
            .map(|rest| rest.split_once('<').unwrap().0.into())
            .collect()
    }

    pub fn parts(&self) -> Vec<String> {
        self.keys().into_iter().filter(|key| key.ends_with(".part")).collect()
    }
}
