#!/bin/sh
# Joins two interfaces by a Linux bridge while Lotka is stopped, and takes that bridge away again.
set -eu

case $#:${1:-} in
3:on | 3:off) ;;
*)
    echo "usage: $0 on|off INTERFACE INTERFACE" >&2
    exit 2
    ;;
esac
state=$1
shift

# Without IPv6, Linux takes no address from the advertisements that pass by.
silence() {
    setting=/proc/sys/net/ipv6/conf/$1/disable_ipv6
    [ ! -e "$setting" ] || echo 1 >"$setting"
}

ip link delete lotka-bypass 2>/dev/null || true
if [ "$state" = on ]; then
    # The mask lets LLDP and 802.1X through.
    ip link add lotka-bypass type bridge mcast_snooping 0 group_fwd_mask 0xfff8
    silence lotka-bypass
    ip link set lotka-bypass up
fi
for interface in "$@"; do
    silence "$interface"
    [ "$state" = off ] || ip link set dev "$interface" master lotka-bypass up || true
done
