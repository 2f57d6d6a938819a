//! An HTTP client that shows exactly what came back, and holds all of it against the OpenAPI document.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::LazyLock,
};

use serde_json::Value;

use super::PATIENCE;

pub static DOCUMENT: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../src/interfaces/http/openapi.json")).unwrap());

/// One kept-open connection.
pub struct Http {
    stream: BufReader<TcpStream>,
    token: Option<String>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub body: String,
}

impl Http {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream: BufReader::new(stream), token: None }
    }

    pub fn with_token(self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    pub fn get(&mut self, target: &str) -> Response {
        self.request("GET", target, &[], "")
    }

    pub fn put(&mut self, target: &str, body: &str) -> Response {
        self.request("PUT", target, &[], body)
    }

    pub fn post(&mut self, target: &str, body: &str) -> Response {
        self.request("POST", target, &[], body)
    }

    pub fn delete(&mut self, target: &str) -> Response {
        self.request("DELETE", target, &[], "")
    }

    /// Each of `headers` is a whole line.
    pub fn request(&mut self, method: &str, target: &str, headers: &[&str], body: &str) -> Response {
        let mut head = format!("{method} {target} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            head += "Host: localhost\r\n";
        }
        head.extend(self.token.iter().map(|token| format!("Authorization: Bearer {token}\r\n")));
        head.extend(headers.iter().map(|header| format!("{header}\r\n")));
        self.write(format!("{head}\r\n{body}"));
        let response = self.read();
        check_against_document(method, target, &response);
        response
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn read(&mut self) -> Response {
        let mut response = self.read_head();
        let mut body = Vec::new();
        if let Some(length) = response.headers.get("content-length") {
            self.read_into(&mut body, length.parse().unwrap());
        } else if response.headers.contains_key("transfer-encoding") {
            while let size @ 1.. = u64::from_str_radix(&self.line(), 16).unwrap() {
                self.read_into(&mut body, size);
                assert_eq!(self.line(), "");
            }
            assert_eq!(self.line(), "");
        } else if response.status != 204 {
            self.stream.read_to_end(&mut body).unwrap();
        }
        response.body = String::from_utf8(body).unwrap();
        response
    }

    pub fn read_head(&mut self) -> Response {
        let line = self.line();
        let status = line.strip_prefix("HTTP/1.1 ").and_then(|rest| rest[..3].parse().ok()).expect(&line);
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| !line.is_empty());
        let split =
            |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()));
        Response { status, headers: lines.filter_map(split).collect(), body: String::new() }
    }

    /// Waits for the daemon to close the connection, with nothing more sent.
    pub fn expect_close(&mut self) {
        assert_eq!(self.stream.read(&mut [0]).unwrap(), 0, "the connection is still in use");
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        self.stream.read_line(&mut line).unwrap();
        line.strip_suffix("\r\n").expect("a whole line").to_owned()
    }

    fn read_into(&mut self, body: &mut Vec<u8>, length: u64) {
        assert_eq!(self.stream.by_ref().take(length).read_to_end(body).unwrap() as u64, length);
    }
}

impl Response {
    /// The body of a 200.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    /// Expects an error whose code or message contains `cause`.
    #[track_caller]
    pub fn refused(&self, status: u16, cause: &str) {
        assert!(self.status == status && self.body.contains(cause), "{} {}", self.status, self.body);
    }

    /// The ids in a listing.
    #[track_caller]
    pub fn ids(&self) -> Vec<String> {
        self.ok().as_array().unwrap().iter().map(|row| row["id"].as_str().unwrap().to_owned()).collect()
    }
}

fn check_against_document(method: &str, target: &str, response: &Response) {
    let (path, method) = (target.split('?').next().unwrap(), method.to_lowercase());
    let fits = |template: &str| match template.split_once("{id}").or(template.split_once("{name}")) {
        Some((before, after)) => path.strip_prefix(before).is_some_and(|rest| rest.ends_with(after)),
        None => template == path,
    };
    let mut paths = DOCUMENT["paths"].as_object().unwrap().iter();
    let Some((template, item)) = paths.find(|(template, item)| fits(template) && item.get(&method).is_some())
    else {
        return assert!(
            response.status >= 400 || path.starts_with("/ui/"),
            "{method} {path} is not documented"
        );
    };
    let documented = &item[&method]["responses"][response.status.to_string()];
    assert!(documented.is_object(), "{method} {template} does not document {response:?}");
    let escaped = template.replace('/', "~1").replace('{', "%7B").replace('}', "%7D");
    let own = format!("#/paths/{escaped}/{method}/responses/{}", response.status);
    if response.headers.get("content-type").is_some_and(|kind| kind == "application/json") {
        let schema =
            format!("{}/content/application~1json/schema", documented["$ref"].as_str().unwrap_or(&own));
        validate(&schema, &serde_json::from_str(&response.body).unwrap());
    }
}

fn validate(pointer: &str, body: &Value) {
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.enable_format_assertions();
    compiler.add_resource("urn:ztick", DOCUMENT.clone()).unwrap();
    let schema = compiler.compile(&format!("urn:ztick{pointer}"), &mut schemas).unwrap();
    if let Err(error) = schemas.validate(body, schema) {
        panic!("{body} does not fit the OpenAPI document: {error:#}");
    }
}
