/* What Rust cannot call or read directly: DPDK's inline functions, and structures whose layout
 * differs between its releases. Functions that can fail return a negative errno. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_version.h>

enum {
	LOTKA_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr),
	LOTKA_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off),
	LOTKA_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len),
	LOTKA_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len),
	LOTKA_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags),
	/* With a tunnel that the NIC knows, "good" is about the inner header. */
	LOTKA_CHECKSUM_MASK = RTE_MBUF_F_RX_IP_CKSUM_MASK | RTE_MBUF_F_RX_OUTER_IP_CKSUM_BAD,
	LOTKA_CHECKSUM_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD,
	LOTKA_MBUF_SIZE = sizeof(struct rte_mbuf),
	LOTKA_HEADROOM = RTE_PKTMBUF_HEADROOM,
	/* As in 2211 for DPDK 22.11. */
	LOTKA_DPDK_RELEASE = RTE_VER_YEAR * 100 + RTE_VER_MONTH,
};

enum lotka_layout { LOTKA_WITHIN_PAGES, LOTKA_PACKED, LOTKA_PAGE_EACH };

struct lotka_port_info {
	uint16_t id;
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	bool has_rss;
	const char *driver;
	uint8_t mac[6];
};

struct lotka_port_setup {
	struct rte_mempool *pool;
	uint16_t rx_queues;
	uint16_t tx_queues;
	uint16_t rx_ring;
	uint16_t tx_ring;
	uint16_t mtu;
	bool promiscuous;
	/* Whether the driver must be told the MTU in a call of its own. */
	bool sets_mtu;
	/* Whether no buffer is ever part of a chain. */
	bool unchained;
};

int lotka_errno(void);

/* Buffers of a packed pool may straddle pages, and have no address for DMA. A negative `node`
 * stands for any. */
struct rte_mempool *lotka_pool_create(unsigned count, unsigned cache, uint16_t size,
				      enum lotka_layout layout, int node);
void lotka_pool_usage(const struct rte_mempool *pool, unsigned *total, unsigned *available);
void *lotka_mbuf_alloc(struct rte_mempool *pool);
void lotka_mbuf_free(void *mbuf);

/* Finds the port called `name`, or else the first of the device called so. */
int lotka_port_find(const char *name, struct lotka_port_info *info);
/* On failure, `step` names what failed. */
int lotka_port_start(uint16_t port, const struct lotka_port_setup *setup, const char **step);
/* With `remove`, DPDK forgets the device too. */
void lotka_port_close(uint16_t port, bool remove);
/* True also if the driver cannot tell. `mbit` gets the link's speed, or zero if that is unknown. */
bool lotka_port_is_up(uint16_t port, uint32_t *mbit);
int lotka_port_set_link(uint16_t port, bool up);
int lotka_port_set_multicast(uint16_t port, uint8_t (*groups)[6], uint32_t count);
/* Whether the driver has said that the device carries nothing until it is reset. */
bool lotka_port_needs_reset(uint16_t port);
/* Runs the drivers' timers. Only the thread that started DPDK has any. */
void lotka_run_timers(void);
int lotka_start_timers(void);
/* Leaves the counts as they are if the driver has none. */
void lotka_port_losses(uint16_t port, uint64_t *rx, uint64_t *tx);

uint16_t lotka_rx_burst(uint16_t port, uint16_t queue, void **mbufs, uint16_t count);
uint16_t lotka_tx_burst(uint16_t port, uint16_t queue, void **mbufs, uint16_t count);
