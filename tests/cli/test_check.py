from importlib.metadata import version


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
