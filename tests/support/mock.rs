//! A server that records what it receives and does what its script says.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::{Message, PATIENCE, Stream, free_ports};

pub enum Action {
    Send(String),
    SendAndClose(String),
    /// Say nothing until the client gives up.
    Hang,
    Close,
    Reset,
}

type Script = Arc<dyn Fn(&Message) -> Action + Send + Sync>;

pub struct Mock {
    pub port: u16,
    is_tls: bool,
    state: Arc<State>,
}

struct State {
    script: Mutex<Script>,
    seen: Mutex<Vec<Message>>,
    checks: Mutex<Vec<Message>>,
    scripts_checks: AtomicBool,
    connections: AtomicUsize,
    is_stopped: AtomicBool,
}

pub fn reply(status: u16, headers: &[(&str, &str)], body: &str) -> Action {
    let headers: Vec<String> = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    Action::Send(format!(
        "HTTP/1.1 {status} Scripted\r\n{}Content-Length: {}\r\n\r\n{body}",
        headers.concat(),
        body.len()
    ))
}

impl Mock {
    /// A server that answers everything with 200 and `mock`.
    pub fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        Self::on_port(free_ports(), tls)
    }

    pub fn on_port(port: u16, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let script: Script = Arc::new(|_| reply(200, &[], "mock"));
        let state = Arc::new(State {
            script: script.into(),
            seen: Mutex::default(),
            checks: Mutex::default(),
            scripts_checks: false.into(),
            connections: 0.into(),
            is_stopped: false.into(),
        });
        let mock = Self { port, is_tls: tls.is_some(), state: state.clone() };
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !state.is_stopped.load(SeqCst)) {
                state.connections.fetch_add(1, SeqCst);
                let (state, tls) = (state.clone(), tls.clone());
                std::thread::spawn(move || state.serve(&socket, tls));
            }
        });
        mock
    }

    pub fn script(&self, script: impl Fn(&Message) -> Action + Send + Sync + 'static) {
        *self.state.script.lock().unwrap() = Arc::new(script);
    }

    /// Makes it treat the gateway's checks as its script says. Until then they get 404.
    pub fn with_scripted_checks(self) -> Self {
        self.state.scripts_checks.store(true, SeqCst);
        self
    }

    /// They are not among what it has `seen`.
    pub fn checks(&self) -> Vec<Message> {
        self.state.checks.lock().unwrap().clone()
    }

    pub fn root(&self) -> String {
        format!("{}://127.0.0.1:{}/mock", if self.is_tls { "https" } else { "http" }, self.port)
    }

    pub fn seen(&self) -> Vec<Message> {
        self.state.seen.lock().unwrap().clone()
    }

    pub fn last(&self) -> Message {
        self.seen().pop().expect("a request")
    }

    pub fn count(&self, method: &str) -> usize {
        self.seen().iter().filter(|request| request.method() == method).count()
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }
}

impl State {
    fn serve(&self, socket: &TcpStream, tls: Option<Arc<ServerConfig>>) -> std::io::Result<()> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut stream: BufReader<Box<dyn Stream>> = BufReader::new(match tls {
            Some(tls) => Box::new(StreamOwned::new(ServerConnection::new(tls).unwrap(), socket.try_clone()?)),
            None => Box::new(socket.try_clone()?),
        });
        loop {
            let request = Message::read(&mut stream, true)?;
            let is_check = request.header("user-agent") == Some("xcap-gateway-check");
            if is_check { &self.checks } else { &self.seen }.lock().unwrap().push(request.clone());
            let script = self.script.lock().unwrap().clone();
            let action = if is_check && !self.scripts_checks.load(SeqCst) {
                reply(404, &[], "")
            } else {
                script(&request)
            };
            if let Action::Send(bytes) | Action::SendAndClose(bytes) = &action {
                stream.get_mut().write_all(bytes.as_bytes())?;
                stream.get_mut().flush()?;
            }
            match action {
                Action::Send(_) => {}
                Action::SendAndClose(_) | Action::Close => return Ok(()),
                Action::Hang => return stream.read_to_end(&mut Vec::new()).map(drop),
                Action::Reset => {
                    return Ok(rustix::net::sockopt::set_socket_linger(
                        socket,
                        Some(std::time::Duration::ZERO),
                    )?);
                }
            }
        }
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.state.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
