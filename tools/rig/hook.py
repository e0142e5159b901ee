"""A web server and a mail server on loopback for `alerts.url`."""

import json
import threading
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import takewhile
from socketserver import StreamRequestHandler, ThreadingTCPServer
from typing import Self

from earmark.demo.broker import HOST


class Hook(ThreadingHTTPServer):
    """Answers with each of `statuses` and then with `usual_status`, once `may_answer` is set."""

    def __init__(self) -> None:
        super().__init__((HOST, 0), _Handler)
        self.url = f"http://{HOST}:{self.server_port}"
        self.posts: list[tuple[str, Message, bytes]] = []
        self.accepted: list[bytes] = []
        self.statuses: list[int] = []
        self.usual_status = 200
        self.answer = b""
        self.may_answer = threading.Event()
        self.may_answer.set()

    def accepted_ids(self) -> list[str]:
        """Return the events in the order of their first arrival."""
        return list(dict.fromkeys(json.loads(body)["id"] for body in list(self.accepted)))

    def handle_error(self, *_: object) -> None:
        """A device that is killed breaks off its post."""

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.may_answer.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: Hook

    def do_POST(self) -> None:
        hook, length = self.server, int(self.headers["Content-Length"])
        if len(body := self.rfile.read(length)) < length:
            return
        hook.posts.append((self.path, self.headers, body))
        hook.may_answer.wait(60)
        status = hook.statuses.pop(0) if hook.statuses else hook.usual_status
        if status == 200:
            hook.accepted.append(body)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", str(len(hook.answer)))
        self.end_headers()
        self.wfile.write(hook.answer)

    def do_GET(self) -> None:
        self.server.posts.append((self.path, self.headers, b"{}"))

    def log_message(self, *_: object) -> None:
        """The posts are kept instead."""


class MailServer(ThreadingTCPServer):
    """Keeps each mail, unless `recipient_answer` refuses it."""

    def __init__(self) -> None:
        super().__init__((HOST, 0), _MailHandler)
        self.address = f"{HOST}:{self.server_address[1]}"
        self.mails: list[bytes] = []
        self.recipient_answer = b"250 OK"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _MailHandler(StreamRequestHandler):
    server: MailServer

    def handle(self) -> None:
        self.wfile.write(b"220 Ready\r\n")
        for line in self.rfile:
            verb = line[:4].upper()
            if verb == b"DATA":
                self.wfile.write(b"354 Go on\r\n")
                lines = takewhile(lambda each: each != b".\r\n", self.rfile)
                self.server.mails.append(b"".join(lines))
            answers = {b"RCPT": self.server.recipient_answer, b"QUIT": b"221 Bye"}
            self.wfile.write(answers.get(verb, b"250 OK") + b"\r\n")
