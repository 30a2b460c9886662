#!/bin/sh
# Linux's side of hub.toml: passes UDP port 7467 to Lotka's tap, and does the NAT for the site.
set -eu

case $#:${1:-} in
2:up | 1:down) ;;
*)
    echo "usage: $0 up INTERFACE, or $0 down" >&2
    exit 2
    ;;
esac

nft delete table ip lotka 2>/dev/null || true
[ "$1" = up ] || exit 0
interface=$2
address=$(ip -4 -o address show dev "$interface" scope global | sed -n '1s|.* inet \([0-9.]*\).*|\1|p')
if [ -z "$address" ]; then
    echo "$interface has no IPv4 address" >&2
    exit 1
fi

ip address replace 198.19.254.1/30 dev lotka1
ip route replace 198.19.255.1 via 198.19.254.2
echo 1 | tee /proc/sys/net/ipv4/conf/lotka1/forwarding >"/proc/sys/net/ipv4/conf/$interface/forwarding"
# The loop's messages are rewritten without connection tracking. An entry from the time before
# these rules would otherwise keep a site that never stops calling from reaching Lotka.
nft -f - <<END
table ip lotka {
    chain prerouting {
        type filter hook prerouting priority raw
        iifname "$interface" ip daddr $address udp dport 7467 notrack ip daddr set 198.19.254.2
        iifname "lotka1" ip saddr 198.19.254.2 udp sport 7467 notrack
    }
    chain messages {
        type filter hook postrouting priority mangle
        ip saddr 198.19.254.2 udp sport 7467 ip saddr set $address
    }
    chain postrouting {
        type nat hook postrouting priority srcnat
        oifname "$interface" ip saddr { 198.19.254.2, 198.19.255.1 } masquerade
    }
}
END
