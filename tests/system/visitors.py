"""What readers and editors share: they pick a client, and have every response checked."""

from tests.system.checker.responses import check
from tests.system.client import Client
from tests.system.http2_client import Http2Client
from tests.system.requests import Requests


class Visitors:
    def __init__(self, plan, history, report, nodes):
        self.plan, self.history, self.report, self.nodes = plan, history, report, nodes
        self.requests = Requests(plan, history)

    def client(self, chance, node=None, kind=None, **options):
        setup = self.plan.setup
        kind = kind or (Http2Client if setup.http2 and chance.random() < 0.3 else Client)
        scheme = chance.choice(setup.client_schemes)
        return kind(node or chance.choice(self.nodes), scheme, **options)

    def send(self, client, request):
        return self.judge(request, client.send(request))

    def judge(self, request, response):
        self.requests.note(request, response)
        if response.ending == "whole":
            self.history.answered[response.node].append(
                (request.method, request.target, response.status)
            )
        with self.report.checking(request, response):
            verdict = check(request, response, self.history, self.plan.setup)
            client = f"client: HTTP/{response.version} by {response.scheme}"
            self.report.count("responses", f"response: {verdict}", client)
            if "; hit" in response.cache_status:
                self.report.count("hits", *["hits with a tracker"] * bool(request.tracker))
            if response.coding:
                maker = "the origin's" if response.coding == request.resource.coding else "Tenure's"
                self.report.count(f"coding: {maker} {response.coding}")
        return response
