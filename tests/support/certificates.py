"""A throwaway certificate authority."""

import ssl

import trustme


class Authority:
    def __init__(self, folder):
        self._authority, self._folder, self._issued = trustme.CA(), folder, 0
        self.path = folder / "authority.pem"
        self._authority.cert_pem.write_to_path(self.path)

    def issue(self, *names):
        """The `certificate` and `key` of an entry in `tls.certificates`."""
        self._issued += 1
        issued = self._authority.issue_cert(*names)
        files = {
            kind: self._folder / f"{kind}{self._issued}.pem" for kind in ("certificate", "key")
        }
        issued.cert_chain_pems[0].write_to_path(files["certificate"])
        issued.private_key_pem.write_to_path(files["key"])
        return files

    def server_context(self, *names):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._authority.issue_cert(*names).configure_cert(context)
        return context

    def client_context(self):
        return ssl.create_default_context(cafile=self.path)
