#!/bin/sh
# Linux's side of site.toml: routes what a LAN sends to the Internet through Lotka's tap.
set -eu

case $#:${1:-} in
3:up | 1:down) ;;
*)
    echo "usage: $0 up LAN_INTERFACE HUB_ADDRESS, or $0 down" >&2
    exit 2
    ;;
esac

# The number of the routing table, and the priority of the first of its two rules.
table=7467

nft delete table ip lotka 2>/dev/null || true
ip rule delete priority $table 2>/dev/null || true
ip rule delete priority $((table + 1)) 2>/dev/null || true
ip route flush table $table 2>/dev/null || true
[ "$1" = up ] || exit 0
lan=$2 hub=$3

# The hub sees the whole site as 198.19.255.1. The loop's messages leave with the modem's address,
# whatever that is at the time.
nft -f - <<END
table ip lotka {
    chain postrouting {
        type nat hook postrouting priority srcnat
        oifname "lotka1" masquerade
        ip saddr 198.19.255.2 ip daddr $hub masquerade
    }
}
END
# Lotka is calling the hub already, and its first message must not pass before the NAT is there.
ip address replace 198.19.255.1/30 dev lotka1
# This default route vanishes with the tap, and the main table's then takes over.
ip route add default via 198.19.255.2 table $table
ip route add throw "$hub" table $table
ip rule add priority $table iif "$lan" lookup main suppress_prefixlength 0
ip rule add priority $((table + 1)) iif "$lan" lookup $table
