//! One moto server for the whole test run, and a proxy in front of it for each test.
//! Both listen on 127.0.0.1 only, and moto ends when the test process does.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::super::{Address, S3Backend};
use crate::backend::{Backend, Claim};

pub const SECRET: &str = "very/secret+key";
pub const TOKEN: &str = "sessiontoken123";

static MOTO: LazyLock<(Child, u16)> = LazyLock::new(|| {
    let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools/bin/moto_server");
    let chosen = std::env::var_os("SHARDFS_TEST_MOTO").map(PathBuf::from);
    let program = chosen
        .or(installed.exists().then_some(installed))
        .unwrap_or("moto_server".into());
    // A static is never dropped, so a shell ends the server when this process's end of the pipe closes.
    let mut shell = Command::new("sh")
        .args(["-c", r#""$0" -H 127.0.0.1 -p 0 & exec 2>&-; read -r line; kill $!"#])
        .arg(program)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = BufReader::new(shell.stderr.take().unwrap());
    let port = (log.by_ref().lines().map(Result::unwrap))
        .find_map(|line| line.split_once("Running on http://127.0.0.1:")?.1.trim().parse().ok())
        .expect("moto_server did not start: run `make tools`, or set SHARDFS_TEST_MOTO");
    thread::spawn(move || io::copy(&mut log, &mut io::sink()));
    (shell, port)
});

/// What the proxy does with a request.
pub enum Action {
    Pass,
    /// Passes it on with another head.
    Rewrite(String),
    /// Answers with a status line and a body, and passes nothing on.
    Reply(&'static str, String),
    /// Passes it on, waits, and closes the connection without the reply.
    LoseReply(Duration),
    /// Closes the connection, and passes nothing on.
    HangUp,
    /// Runs something, and only then passes it on.
    Delay(Box<dyn FnOnce()>),
}

impl Action {
    pub fn error(status: &'static str, code: &str) -> Self {
        Self::Reply(
            status,
            format!("<Error><Code>{code}</Code><Token-0>{TOKEN}</Token-0></Error>"),
        )
    }
}

/// Sees the head of each request.
type Rule = Box<dyn FnMut(&str) -> Action + Send>;

#[derive(Default)]
struct Proxy {
    rule: Option<Rule>,
    verbs: Vec<String>,
}

/// A fresh bucket behind its own proxy.
pub struct Store {
    bucket: String,
    port: u16,
    proxy: Arc<Mutex<Proxy>>,
}

impl Store {
    pub fn new() -> Self {
        let store = Self::without_bucket();
        let head = format!(
            "PUT /{} HTTP/1.1\r\nhost: 127.0.0.1\r\ncontent-length: 0\r\n",
            store.bucket
        );
        assert!(ask_moto(&head, &[]).unwrap().starts_with(b"HTTP/1.1 200"));
        store
    }

    pub fn without_bucket() -> Self {
        LazyLock::force(&MOTO);
        let proxy = Arc::<Mutex<Proxy>>::default();
        let shared = Arc::clone(&proxy);
        let port = listen(move |client| serve(client, &shared));
        Self {
            bucket: format!("bucket-{port}"),
            port,
            proxy,
        }
    }

    pub fn url(&self, prefix: &str) -> String {
        format!("s3://{}/{prefix}?endpoint=http://127.0.0.1:{}", self.bucket, self.port)
    }

    pub fn open(&self) -> S3Backend {
        open(&self.url("pool/a"), Duration::from_secs(30), false)
    }

    pub fn writer(&self) -> S3Backend {
        let backend = self.open();
        backend.claim(Claim::Write).unwrap();
        backend
    }

    pub fn set_rule(&self, rule: impl FnMut(&str) -> Action + Send + 'static) {
        self.proxy.lock().rule = Some(Box::new(rule));
    }

    /// Acts on the next request that has this verb and holds `text`, and passes all others.
    pub fn once(&self, verb: &'static str, text: &'static str, action: impl FnOnce() -> Action + Send + 'static) {
        let mut action = Some(action);
        self.set_rule(move |head| {
            if head.starts_with(verb)
                && head.contains(text)
                && let Some(action) = action.take()
            {
                return action();
            }
            Action::Pass
        });
    }

    pub fn clear_rule(&self) {
        self.proxy.lock().rule = None;
    }

    /// The verbs of the requests since the last call.
    pub fn take_verbs(&self) -> Vec<String> {
        std::mem::take(&mut self.proxy.lock().verbs)
    }
}

pub fn open(url: &str, timeout: Duration, take_over: bool) -> S3Backend {
    let environment = move |name: &str| match name {
        "AWS_ACCESS_KEY_ID" => Some("test".to_owned()),
        "AWS_SECRET_ACCESS_KEY" => Some(SECRET.to_owned()),
        "AWS_SESSION_TOKEN" => Some(TOKEN.to_owned()),
        "SHARDFS_TAKE_OVER" if take_over => Some("1".to_owned()),
        _ => None,
    };
    S3Backend::open_in(&Address::parse(url).unwrap(), timeout, Box::new(environment)).unwrap()
}

/// Serves each connection to a new port on a thread of its own.
pub fn listen(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let serve = Arc::new(serve);
    // Left to itself, the kernel may take in a whole upload that the server has not read.
    rustix::net::sockopt::set_socket_recv_buffer_size(&listener, 256 << 10).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let serve = Arc::clone(&serve);
            thread::spawn(move || serve(client));
        }
    });
    port
}

/// A request's head without its closing empty line, and the length of its body.
pub fn read_head(reader: &mut impl BufRead) -> io::Result<(String, usize)> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    head.truncate(head.len() - 2);
    let length = head
        .lines()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    Ok((head, length.unwrap_or(0)))
}

fn serve(mut client: TcpStream, proxy: &Mutex<Proxy>) -> io::Result<()> {
    let mut reader = BufReader::new(&client);
    let (head, length) = read_head(&mut reader)?;
    let mut body = vec![0; length];
    reader.read_exact(&mut body)?;
    let action = {
        let mut proxy = proxy.lock();
        let verb = if head.contains("list-type=2") {
            "LIST"
        } else {
            head.split(' ').next().unwrap()
        };
        proxy.verbs.push(verb.to_owned());
        proxy.rule.as_mut().map_or(Action::Pass, |rule| rule(&head))
    };
    let reply = match action {
        Action::Pass => ask_moto(&head, &body)?,
        Action::Rewrite(head) => ask_moto(&head, &body)?,
        Action::Reply(status, body) => format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
        .into(),
        Action::LoseReply(wait) => {
            ask_moto(&head, &body)?;
            thread::sleep(wait);
            return Ok(());
        }
        Action::HangUp => return Ok(()),
        Action::Delay(first) => {
            first();
            ask_moto(&head, &body)?
        }
    };
    client.write_all(&reply)
}

fn ask_moto(head: &str, body: &[u8]) -> io::Result<Vec<u8>> {
    let mut server = TcpStream::connect(("127.0.0.1", MOTO.1))?;
    server.write_all(&[head.as_bytes(), b"connection: close\r\n\r\n", body].concat())?;
    let mut reply = Vec::new();
    server.read_to_end(&mut reply)?;
    Ok(reply)
}
