# One site on the internet, with a certificate from certbot. docs/https.md has the commands.

listen: [0.0.0.0:80, "[::]:80"]

tls:
  listen: [0.0.0.0:443, "[::]:443"]
  acme_webroot: /var/www/acme     # certbot writes its challenges here
  certificates:                   # these files may come later, and are read again when they change
    - {certificate: /etc/tenure/fullchain.pem, key: /etc/tenure/privkey.pem}

clients:
  per_address:                    # in each worker
    max_connections: 100
    origin_rate: 10               # requests a second that reach the origin; hits are not limited

publishers:
  site:
    hosts: [site.example, www.site.example]
    origins: ["unix:///run/app.sock"]
    redirect: {https: true, host: site.example}
