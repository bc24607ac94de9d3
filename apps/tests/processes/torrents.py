"""With a tracker's URL, shares `../file.torrent`. Without, makes that of `file` and prints its hash."""

import pathlib
import sys
import time
import urllib.parse

import libtorrent

TORRENT = pathlib.Path("../file.torrent")
LONGEST_SECONDS = 300


def make():
    files = libtorrent.file_storage()
    libtorrent.add_files(files, "file")
    torrent = libtorrent.create_torrent(files, flags=libtorrent.create_torrent.v1_only)
    torrent.set_priv(True)
    libtorrent.set_piece_hashes(torrent, ".")
    TORRENT.write_bytes(libtorrent.bencode(torrent.generate()))
    print(urllib.parse.quote(libtorrent.torrent_info(str(TORRENT)).info_hash().to_bytes(), safe=""))


def share(tracker):
    session = libtorrent.session({
        "listen_interfaces": "127.0.0.1:0",
        "enable_dht": False,
        "enable_lsd": False,
        "enable_upnp": False,
        "enable_natpmp": False,
        "enable_outgoing_utp": False,
        "allow_multiple_connections_per_ip": True,
    })
    session.add_torrent({"ti": libtorrent.torrent_info(str(TORRENT)), "save_path": ".", "trackers": [tracker]})
    time.sleep(LONGEST_SECONDS)


if len(sys.argv) > 1:
    share(sys.argv[1])
else:
    make()
