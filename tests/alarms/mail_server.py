"""A mail server on loopback, which speaks enough of RFC 5321 and RFC 4954 for smtplib."""

import base64
import email
import hmac
import threading
from socketserver import StreamRequestHandler, ThreadingTCPServer

CHALLENGE = b"<1@stand-in>"


class Session(StreamRequestHandler):
    def ask(self, line):
        self.wfile.write(line.encode() + b"\r\n")
        return self.rfile.readline().decode().strip()

    def handle(self):
        reply, self.accepted = "220 stand-in", []
        while line := self.ask(reply):
            verb, _, rest = line.partition(" ")
            reply = getattr(self, verb.lower(), lambda _: "250 ok")(rest)

    def ehlo(self, _):
        return f"250-stand-in\r\n250 AUTH {self.server.mechanism}"

    def auth(self, rest):
        mechanism, _, first = rest.partition(" ")
        word, given = self.server.password.encode(), base64.b64decode(first)
        if mechanism == "PLAIN":
            right = given.split(b"\0")[2] == word
        else:
            given = base64.b64decode(self.ask("334 " + base64.b64encode(CHALLENGE).decode()))
            right = given in (word, b"ftir " + hmac.new(word, CHALLENGE, "md5").hexdigest().encode())
        return "235 ok" if right else "535 wrong password"

    def mail(self, _):
        self.accepted = []
        return "250 ok"

    def rcpt(self, rest):
        user = rest.partition("<")[2].partition("@")[0]
        self.server.asked.append(user)
        if user not in self.server.refusals:
            self.accepted.append(user)
        return self.server.refusals.get(user, "250 ok")

    def data(self, _):
        self.wfile.write(b"354 go on\r\n")
        subject = email.message_from_bytes(b"".join(iter(self.rfile.readline, b".\r\n")))["Subject"]
        if "spam" in subject:
            return "554 refused for its content"
        self.server.mails += [(user, subject) for user in self.accepted]
        return "250 ok"


class MailServer(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Session)
        self.mechanism, self.password, self.refusals = "PLAIN", "", {}
        self.asked, self.mails = [], []
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def url(self, query):
        return f"mailto://{self.address}?from=ftir@example.org&{query}"

    def subjects(self, user):
        return [subject for to, subject in self.mails if to == user]
