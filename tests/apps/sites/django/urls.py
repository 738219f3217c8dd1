"""Plain Django views beside Wagtail's. None of them says anything to caches."""

from blog.urls import urlpatterns as wagtail_patterns
from django.http import HttpResponse, JsonResponse
from django.middleware.csrf import get_token
from django.urls import path


def greeting(request):
    return HttpResponse(f"Hello, {request.user.username or 'stranger'}")


def form(request):
    return HttpResponse(f'<input name="csrfmiddlewaretoken" value="{get_token(request)}">')


def basket(request):
    return HttpResponse(f"Basket: {request.COOKIES.get('basket', 'empty')}")


def orders(request):
    return JsonResponse({"customer": request.headers.get("X-Customer-Key")})


def results(request):
    return HttpResponse("Only the rows" if "HX-Request" in request.headers else "The whole page")


views = (greeting, form, basket, orders, results)
urlpatterns = [*(path(f"{view.__name__}/", view) for view in views), *wagtail_patterns]
