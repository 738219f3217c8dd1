from importlib.metadata import version

from tenure.config.loading import load_settings


def test_a_good_file_is_summed_up_without_its_password(tenure, tmp_path):
    file = tmp_path / "a.yaml"
    file.write_text("redis: {url: 'redis://:hunter2@db'}\npublishers: {a: {origins: 'http://a'}}")
    assert tenure("check", file) == (0, f"{file} is valid: 1 publisher, 256MiB in redis://db\n", "")


def test_check_and_serve_report_mistakes_alike(tenure, tmp_path):
    file = tmp_path / "a.yaml"
    file.write_text("publishers:\n  a: {origins: 'http://a'}\nlisen: 127.0.0.1:80\n")
    report = (1, "", f"{file}:3: lisen: unknown key\n  Did you mean 'listen'?\n")
    assert tenure("check", file) == report
    assert tenure("serve", "--config", file) == report


def test_warnings_do_not_fail_the_check(tenure, tmp_path, monkeypatch):
    monkeypatch.setenv("TENURE_CAPACTY", "1GiB")
    file = tmp_path / "a.yaml"
    file.write_text(
        "publishers: {a: {origins: 'http://a', budget: 1}, b: {origins: 'http://b', hosts: b}}"
    )
    status, _, errors = tenure("check", file)
    assert status == 0
    assert "TENURE_CAPACTY is not a setting" in errors
    assert "'b' has no budget" in errors


def test_version(tenure):
    assert tenure("--version") == (0, f"tenure {version('tenure')}\n", "")


def test_show_prints_no_secret_and_loads_again_elsewhere(tenure, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TENURE_ADMIN_TOKEN", "hunter1")
    (tmp_path / "a.yaml").write_text(
        "redis: {url: 'redis://me:hunter2@db/1?password=hunter3&client_name=a',\n"
        "        password: hunter4}\n"
        "access_log: {path: logs/a.log}\n"
        "publishers:\n"
        "  'no': {origins: 'http://a', token: hunter5, caching: {key_cookies: ['007', 'null']},\n"
        "         proxy: {set_request_headers: {X-Key: hunter6}}}\n"
    )
    status, shown, errors = tenure("check", "a.yaml", "--show")
    assert (status, errors) == (0, "")
    assert "hunter" not in shown
    assert "# Left out, as a secret: publishers.no.proxy.set_request_headers.X-Key\n" in shown

    (tmp_path / "other").mkdir()
    (tmp_path / "other/b.yaml").write_text(shown)
    again = load_settings(tmp_path / "other/b.yaml")
    assert again.access_log.path == tmp_path / "logs/a.log"
    assert again.redis.url.get_secret_value() == "redis://me@db/1?client_name=a"
    assert again.publishers["no"].caching.key_cookies == ("007", "null")


def test_an_unknown_preset_is_blamed_on_its_flag(tenure):
    status, _, errors = tenure("serve", "--origin", "http://a", "--preset", "joomla")
    assert status == 1
    assert errors.startswith("--preset: publishers.default.preset: 'joomla' is not a preset")


def test_check_warns_of_a_regular_expression(tenure, tmp_path):
    file = tmp_path / "a.yaml"
    file.write_text("publishers: {a: {origins: 'http://a', caching: {bypass_cookies: 'a_.*'}}}")
    status, _, errors = tenure("check", file)
    assert status == 0 and 'write "a_*"' in errors
