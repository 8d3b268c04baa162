"""HITRAN and NIST's WebBook as a stand-in on loopback, with the links that their public clients follow."""

import http.server
import threading
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

from opftird.atmosphere.molecules import isotopologue_ids, molecule_names

RESOLUTIONS = ("2.00", "1.00", "0.50", "0.25", "0.125")
FINEST_FILE = "7"


def catalog(spectra):
    rows = []
    for cas, (name, _) in spectra.items():
        for first, apodization in ((0, "Boxcar"), (5, "Triangular")):
            links = "\n".join(
                f'<a href="../../cgi/cbook.cgi?ID={cas}&amp;Type=IR-SPEC&amp;Index=QUANT-IR,{n}#IR-SPEC">{label}</a>'
                for n, label in enumerate(RESOLUTIONS, first)
            )
            head = "" if first else f'<td rowspan="2">{name}</td><td rowspan="2">2.1 %</td>'
            rows.append(f"<tr>{head}<td>{apodization}</td><td>{links}</td></tr>")
    return f'<table class="list"><tr><th>Species</th></tr>{"".join(rows)}</table>'


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        self.server.asked.append(self.path)
        body = self.answer(url.path, {key: values[0] for key, values in parse_qs(url.query).items()})
        self.send_response(200 if body else 404)
        self.end_headers()
        self.wfile.write(body.encode("latin-1"))

    def answer(self, path, query):
        if path == "/lbl/api":
            first = int(query["iso_ids_list"].split(",")[0])
            name = next(name for number, name in molecule_names().items() if first in isotopologue_ids(number).values())
            lines = self.server.lines.get(name, "").splitlines(keepends=True)
            return "".join(
                line for line in lines if float(query["numin"]) <= float(line[3:15]) <= float(query["numax"])
            )
        if path == "/chemistry/quant-ir/":
            return catalog(self.server.spectra)
        if "ID" in query:
            # A file's number counts the spectra of other collections too.
            index, compound = int(query["Index"].removeprefix("QUANT-IR,")) + 3, query["ID"].replace("-", "")
            return f"<script>display_jcamp('/cgi/cbook.cgi?JCAMP=C{compound}&amp;Index={index}&amp;Type=IR');</script>"
        files = {"C" + cas.replace("-", ""): text for cas, (_, text) in self.server.spectra.items()}
        return files[query["JCAMP"]] if query["Index"] == FINEST_FILE else "##TITLE=Spectrum not found.\n##END=\n"

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(handler=Handler, **held):
    """`lines` holds the text of `.par` files by formula, and `spectra` a name and a file's text by CAS number."""
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        vars(server).update(held, asked=[], flags=["--server", address, "--nist-server", address])
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
