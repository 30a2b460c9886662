#include "shim.h"

#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_timer.h>

/* The size of a buffer that AF_XDP takes, whatever the size of a page. */
#define XDP_CHUNK 4096

static atomic_bool needs_reset[RTE_MAX_ETHPORTS];

int lotka_errno(void)
{
	return rte_errno;
}

/* Lays the buffers out with no gap from the start of a page. Before 24.07, the af_xdp driver
 * assumes that, and registers only as much memory with the kernel as it would take. */
static int populate_pages(struct rte_mempool *pool)
{
	size_t page = getpagesize(), len = (size_t)pool->size * XDP_CHUNK;
	const struct rte_memzone *zone =
		rte_memzone_reserve_aligned("lotka_pages", len, pool->socket_id, 0, page);

	if (zone == NULL)
		return -rte_errno;
	int count = rte_mempool_populate_virt(pool, zone->addr, len, zone->hugepage_sz, NULL, NULL);
	return count < 0 || pool->populated_size == pool->size ? count : -ENOMEM;
}

struct rte_mempool *lotka_pool_create(unsigned count, unsigned cache, uint16_t size,
				      enum lotka_layout layout, int node)
{
	static const unsigned flags[] = {
		[LOTKA_PACKED] = RTE_MEMPOOL_F_NO_IOVA_CONTIG,
		[LOTKA_PAGE_EACH] = RTE_MEMPOOL_F_NO_SPREAD,
	};
	int (*populate)(struct rte_mempool *) =
		layout == LOTKA_PAGE_EACH ? populate_pages : rte_mempool_populate_default;
	struct rte_pktmbuf_pool_private sizes = { .mbuf_data_room_size = size };
	struct rte_mempool *pool = rte_mempool_create_empty(
		"lotka", count, sizeof(struct rte_mbuf) + size, cache, sizeof(sizes),
		node < 0 ? SOCKET_ID_ANY : node, flags[layout]);

	if (pool == NULL)
		return NULL;
	rte_pktmbuf_pool_init(pool, &sizes);
	int error = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (error < 0 || (error = populate(pool)) < 0) {
		rte_mempool_free(pool);
		rte_errno = -error;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

void lotka_pool_usage(const struct rte_mempool *pool, unsigned *total, unsigned *available)
{
	*total = pool->size;
	*available = rte_mempool_avail_count(pool);
}

void *lotka_mbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

void lotka_mbuf_free(void *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

/* The hashes by which the device can spread flows over its receive queues. */
static uint64_t flow_hashes(const struct rte_eth_dev_info *device)
{
	return (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP) & device->flow_type_rss_offloads;
}

/* Some drivers, such as mlx4's, do not name a port after its device. */
static int find_by_device(const char *name, uint16_t *port)
{
	struct rte_eth_dev_info info;

	RTE_ETH_FOREACH_DEV(*port) {
		if (rte_eth_dev_info_get(*port, &info) == 0 &&
		    strcmp(rte_dev_name(info.device), name) == 0)
			return 0;
	}
	return -ENODEV;
}

int lotka_port_find(const char *name, struct lotka_port_info *info)
{
	struct rte_eth_dev_info device;
	struct rte_ether_addr mac;
	int error;

	if ((error = rte_eth_dev_get_port_by_name(name, &info->id)))
		error = find_by_device(name, &info->id);
	if (error || (error = rte_eth_dev_info_get(info->id, &device)) ||
	    (error = rte_eth_macaddr_get(info->id, &mac)))
		return error;
	info->max_rx_queues = device.max_rx_queues;
	info->max_tx_queues = device.max_tx_queues;
	info->has_rss = flow_hashes(&device) != 0;
	info->driver = device.driver_name;
	memcpy(info->mac, mac.addr_bytes, sizeof(info->mac));
	return 0;
}

static int on_reset(uint16_t port, enum rte_eth_event_type event __rte_unused,
		    void *argument __rte_unused, void *result __rte_unused)
{
	needs_reset[port] = true;
	return 0;
}

#define TRY(what, call)             \
	do {                        \
		int error = (call); \
		*step = (what);     \
		if (error < 0)      \
			return error; \
	} while (0)

int lotka_port_start(uint16_t port, const struct lotka_port_setup *setup, const char **step)
{
	struct rte_eth_conf conf = { .rxmode.mtu = setup->mtu };
	uint16_t rx_ring = setup->rx_ring, tx_ring = setup->tx_ring;
	int socket = rte_eth_dev_socket_id(port);
	struct rte_eth_dev_info device;

	TRY("tell its capabilities", rte_eth_dev_info_get(port, &device));
	uint64_t hashes = flow_hashes(&device);
	if (setup->rx_queues > 1 && hashes) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = hashes;
	}
	uint64_t checksums = RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_OUTER_IPV4_CKSUM;
	conf.rxmode.offloads = device.rx_offload_capa & checksums;
	/* All buffers are of one pool and have one owner, so the driver need not look at them. */
	if (setup->unchained)
		conf.txmode.offloads = device.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
	TRY("take this queue count and MTU",
	    rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf));
	if (setup->sets_mtu)
		TRY("take this MTU", rte_eth_dev_set_mtu(port, setup->mtu));
	needs_reset[port] = false;
	TRY("report resets",
	    rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RESET, on_reset, NULL));
	TRY("size its rings", rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_ring, &tx_ring));
	for (uint16_t queue = 0; queue < setup->rx_queues; queue++)
		TRY("set up a receive queue",
		    rte_eth_rx_queue_setup(port, queue, rx_ring, socket, NULL, setup->pool));
	for (uint16_t queue = 0; queue < setup->tx_queues; queue++)
		TRY("set up a transmit queue",
		    rte_eth_tx_queue_setup(port, queue, tx_ring, socket, NULL));
	TRY("start", rte_eth_dev_start(port));

	/* NDP needs multicast. A device that supports neither call has no filter to open. */
	if (rte_eth_allmulticast_enable(port) != 0 || setup->promiscuous) {
		int opened = rte_eth_promiscuous_enable(port);
		TRY("turn promiscuous", opened == -ENOTSUP ? 0 : opened);
	}
	return 0;
}

void lotka_port_close(uint16_t port, bool remove)
{
	struct rte_eth_dev_info info;

	remove = remove && rte_eth_dev_info_get(port, &info) == 0;
	/* A kernel interface would keep the flag. */
	rte_eth_promiscuous_disable(port);
	rte_eth_dev_stop(port);
	rte_eth_dev_close(port);
	if (remove)
		rte_dev_remove(info.device);
}

bool lotka_port_is_up(uint16_t port, uint32_t *mbit)
{
	struct rte_eth_link link;

	*mbit = 0;
	if (rte_eth_link_get_nowait(port, &link) != 0)
		return true;
	if (link.link_speed != RTE_ETH_SPEED_NUM_UNKNOWN)
		*mbit = link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

int lotka_port_set_link(uint16_t port, bool up)
{
	return up ? rte_eth_dev_set_link_up(port) : rte_eth_dev_set_link_down(port);
}

int lotka_port_set_multicast(uint16_t port, uint8_t (*groups)[6], uint32_t count)
{
	return rte_eth_dev_set_mc_addr_list(port, (struct rte_ether_addr *)groups, count);
}

bool lotka_port_needs_reset(uint16_t port)
{
	return needs_reset[port];
}

int lotka_start_timers(void)
{
	return rte_timer_subsystem_init();
}

void lotka_run_timers(void)
{
	if (rte_lcore_id() == rte_get_main_lcore())
		rte_timer_manage();
}

void lotka_port_losses(uint16_t port, uint64_t *rx, uint64_t *tx)
{
	struct rte_eth_stats stats;

	if (rte_eth_stats_get(port, &stats) == 0) {
		*rx = stats.imissed + stats.ierrors;
		*tx = stats.oerrors;
	}
}

uint16_t lotka_rx_burst(uint16_t port, uint16_t queue, void **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, (struct rte_mbuf **)mbufs, count);
}

uint16_t lotka_tx_burst(uint16_t port, uint16_t queue, void **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, (struct rte_mbuf **)mbufs, count);
}
