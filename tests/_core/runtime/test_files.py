import stat
import sys

import pytest

from nsf._core.runtime.files import check_writable, replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions and links")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path, mode):
    (path := tmp_path / "old").touch()
    path.chmod(mode)
    (link := tmp_path / "link").symlink_to(path)
    with replacing(link) as temporary:
        temporary.write_text("new")
        assert stat.S_IMODE(temporary.parent.stat().st_mode) == 0o700
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode), link.is_symlink()) == ("new", mode, True)


@pytest.mark.parametrize(("target", "message"), [("gone/file", "gone, to which .*link leads"), ("link", "circle")])
def test_a_link_that_leads_nowhere(tmp_path, target, message):
    (tmp_path / "link").symlink_to(tmp_path / target)
    with pytest.raises(OSError, match=message):
        check_writable(tmp_path / "link")
