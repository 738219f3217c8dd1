<?php
// A whole Symfony application: a public article with one public fragment and one private one.

use Symfony\Bundle\FrameworkBundle\FrameworkBundle;
use Symfony\Bundle\FrameworkBundle\Kernel\MicroKernelTrait;
use Symfony\Bundle\SecurityBundle\SecurityBundle;
use Symfony\Bundle\TwigBundle\TwigBundle;
use Symfony\Component\DependencyInjection\Loader\Configurator\ContainerConfigurator;
use Symfony\Component\HttpFoundation\Request;
use Symfony\Component\HttpFoundation\Response;
use Symfony\Component\HttpKernel\Kernel;
use Symfony\Component\Routing\Loader\Configurator\RoutingConfigurator;
use Symfony\Component\Security\Core\User\InMemoryUser;
use Twig\Environment;

foreach (['Framework', 'Security', 'Twig'] as $bundle) {
    require_once "Symfony/Bundle/{$bundle}Bundle/autoload.php";
}

class Site extends Kernel
{
    use MicroKernelTrait;

    public function registerBundles(): iterable
    {
        return [new FrameworkBundle(), new SecurityBundle(), new TwigBundle()];
    }

    public function getProjectDir(): string
    {
        return __DIR__;
    }

    protected function configureContainer(ContainerConfigurator $container): void
    {
        $container->extension('framework', [
            'secret' => 'only for this test',
            'esi' => true,
            'fragments' => true,
            'trusted_proxies' => '127.0.0.1',
            'trusted_headers' => ['x-forwarded-for', 'x-forwarded-proto'],
            'session' => ['name' => 'renamed', 'storage_factory_id' => 'session.storage.factory.native'],
        ]);
        $user = ['password' => getenv('PASSWORD'), 'roles' => ['ROLE_USER']];
        $container->extension('security', [
            'enable_authenticator_manager' => true,
            'password_hashers' => [InMemoryUser::class => 'plaintext'],
            'providers' => ['users' => ['memory' => ['users' => ['alice' => $user, 'bob' => $user]]]],
            'firewalls' => ['main' => [
                'lazy' => true,
                'form_login' => ['check_path' => '/login', 'enable_csrf' => true],
            ]],
        ]);
    }

    protected function configureRoutes(RoutingConfigurator $routes): void
    {
        $routes->add('article', '/')->controller('kernel::article');
        foreach (['news', 'login', 'account', 'careless'] as $name) {
            $routes->add($name, "/$name")->controller("kernel::$name");
        }
    }

    public function article(Environment $twig): Response
    {
        return self::shared(self::page($twig, 'Article'), 'article');
    }

    public function account(Environment $twig): Response
    {
        return new Response(self::page($twig, 'Account'));
    }

    public function news(): Response
    {
        return self::shared('News: ' . file_get_contents(__DIR__ . '/news.txt'), 'news');
    }

    public function greeting(Environment $twig): Response
    {
        $template = 'Hello, {{ app.user ? app.user.userIdentifier : "stranger" }}';
        return new Response($twig->createTemplate($template)->render());
    }

    public function login(Environment $twig): Response
    {
        $template = '<input name="_csrf_token" value="{{ csrf_token("authenticate") }}">';
        return new Response($twig->createTemplate($template)->render());
    }

    // Symfony makes a response private if it used the session, but not if it read a cookie.
    public function careless(Request $request): Response
    {
        return self::shared('Basket: ' . $request->cookies->get('basket', 'empty'), 'careless');
    }

    private static function page(Environment $twig, string $title): string
    {
        return $twig->createTemplate(
            "<html><h1>$title</h1>"
            . '<p>{{ render_esi(path("news")) }}</p>'
            . '<p>{{ render_esi(controller("kernel::greeting")) }}</p></html>'
        )->render();
    }

    private static function shared(string $content, string $tag): Response
    {
        return (new Response($content, 200, ['X-Cache-Tags' => $tag]))->setSharedMaxAge(600);
    }
}

$site = new Site('prod', false);
$site->handle(Request::createFromGlobals())->send();
