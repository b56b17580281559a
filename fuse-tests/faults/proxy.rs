//! A proxy on 127.0.0.1 in front of one bucket, which can refuse connections, and refuse or hold back requests.
//! It counts what passes, one request to a connection.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::thread;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::moto::Bucket;

/// Sees the first line of a request, and may wait, or give a status line with which to refuse it.
type Rule = Arc<dyn Fn(&str) -> Option<&'static str> + Send + Sync>;

#[derive(Debug, Default)]
pub struct Traffic {
    pub requests: usize,
    pub reply_bytes: usize,
}

#[derive(Default)]
struct Shared {
    rule: Option<Rule>,
    traffic: Traffic,
}

pub struct Proxy {
    pub bucket: Bucket,
    /// Keeps the port while nothing listens on it.
    _reservation: OwnedFd,
    pub address: SocketAddr,
    listener: Option<TcpListener>,
    shared: Arc<Mutex<Shared>>,
}

fn bind(address: SocketAddr) -> OwnedFd {
    let socket = net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None).unwrap();
    net::sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    net::bind(&socket, &address).unwrap();
    socket
}

impl Proxy {
    pub fn new(bucket: Bucket) -> Self {
        let reservation = bind(([127, 0, 0, 1], 0).into());
        let address = net::getsockname(&reservation).unwrap().try_into().unwrap();
        let mut proxy = Self {
            bucket,
            _reservation: reservation,
            address,
            listener: None,
            shared: Arc::default(),
        };
        proxy.up();
        proxy
    }

    /// The shard at a prefix, quoted for a shell.
    pub fn shard(&self, prefix: &str) -> String {
        format!("'s3://{}/{prefix}?endpoint=http://{}'", self.bucket.name, self.address)
    }

    pub fn up(&mut self) {
        let listener = TcpListener::bind(self.address).unwrap();
        self.listener = Some(listener.try_clone().unwrap());
        let port = self.bucket.port;
        let shared = self.shared.clone();
        thread::spawn(move || {
            while let Ok((client, _)) = listener.accept() {
                let shared = shared.clone();
                thread::spawn(move || serve(client, port, &shared));
            }
        });
    }

    pub fn down(&mut self) {
        if let Some(listener) = self.listener.take() {
            net::shutdown(listener, net::Shutdown::Both).unwrap();
        }
    }

    pub fn set_rule(&self, rule: impl Fn(&str) -> Option<&'static str> + Send + Sync + 'static) {
        self.shared.lock().unwrap().rule = Some(Arc::new(rule));
    }

    /// What has passed since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.shared.lock().unwrap().traffic)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.down();
    }
}

fn serve(mut client: TcpStream, port: u16, shared: &Mutex<Shared>) -> io::Result<()> {
    let mut reader = BufReader::new(&client);
    let lines = reader
        .by_ref()
        .lines()
        .take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    let head = lines.collect::<io::Result<Vec<_>>>()?;
    let Some(first) = head.first() else { return Ok(()) };
    let length = head
        .iter()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    shared.lock().unwrap().traffic.requests += 1;
    let rule = shared.lock().unwrap().rule.clone();
    let mut reply = Vec::new();
    if let Some(status) = rule.and_then(|rule| rule(first)) {
        write!(
            reply,
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
        )?;
    } else {
        let mut server = TcpStream::connect(("127.0.0.1", port))?;
        server.write_all(&[head.join("\r\n").as_bytes(), b"\r\nconnection: close\r\n\r\n", &body].concat())?;
        server.read_to_end(&mut reply)?;
    }
    shared.lock().unwrap().traffic.reply_bytes += reply.len();
    client.write_all(&reply)
}
