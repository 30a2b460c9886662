/*
 * DPDK's rte_sched on one core: receive on port 0, choose a queue by the flow's hash, schedule,
 * and send on port 1. It keeps a standing backlog, and ends if it ever drops a packet.
 * It neither routes nor marks.
 *
 * Arguments after DPDK's: PIPES, QUEUES in each pipe, BACKLOG in packets, and the SIZE of a queue.
 * All but BACKLOG are powers of two. With QUEUES 0, each destination has a pipe, as a subscriber
 * would, and needs no lookup to find it.
 */

/* rte_sched.h itself calls experimental functions. */
#define ALLOW_EXPERIMENTAL_API

#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_hash_crc.h>
#include <rte_ip.h>
#include <rte_sched.h>

#include "pool.h"

enum { BURST = 64, RING = 1024, FIELD_PROTOCOL = 253, FIELD_LEN = 8 };

/* In bytes a second: more than a core can send. */
static const uint64_t RATE = 12500000000;

static void require(int holds, const char *what)
{
	if (!holds)
		rte_exit(EXIT_FAILURE, "cannot %s\n", what);
}

static void start_port(uint16_t port, struct rte_mempool *pool)
{
	struct rte_eth_conf conf = { 0 };

	require(!rte_eth_dev_configure(port, 1, 1, &conf) &&
			!rte_eth_rx_queue_setup(port, 0, RING, rte_socket_id(), NULL, pool) &&
			!rte_eth_tx_queue_setup(port, 0, RING, rte_socket_id(), NULL) &&
			!rte_eth_dev_start(port),
		"start a port");
}

/* One subport, whose pipes have only their best-effort queues, with equal weights. */
static struct rte_sched_port *make_scheduler(uint32_t pipes, uint16_t queue_size)
{
	struct rte_sched_subport_profile_params profile = { .tb_rate = RATE, .tb_size = 1000000, .tc_period = 10 };
	struct rte_sched_pipe_params pipe = {
		.tb_rate = RATE, .tb_size = 1000000, .tc_period = 10, .tc_ov_weight = 1, .wrr_weights = { 1, 1, 1, 1 },
		.tc_rate[RTE_SCHED_TRAFFIC_CLASS_BE] = RATE,
	};
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe, .n_pipe_profiles = 1,
		.n_max_pipe_profiles = 1, .qsize[RTE_SCHED_TRAFFIC_CLASS_BE] = queue_size,
	};
	struct rte_sched_port_params params = {
		.name = "bench", .socket = rte_socket_id(), .rate = RATE, .mtu = RTE_ETHER_MAX_LEN,
		.n_subports_per_port = 1, .n_pipes_per_subport = pipes,
		.subport_profiles = &profile, .n_subport_profiles = 1, .n_max_subport_profiles = 1,
	};

	for (int class = 0; class < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; class++)
		profile.tc_rate[class] = RATE;
	struct rte_sched_port *scheduler = rte_sched_port_config(&params);
	require(scheduler && !rte_sched_subport_config(scheduler, 0, &subport, 0), "make the scheduler");
	for (uint32_t index = 0; index < pipes; index++)
		require(!rte_sched_pipe_config(scheduler, 0, index, 0), "make a pipe");
	return scheduler;
}

/* Of an IPv4 frame's addresses, protocol and ports. */
static uint32_t flow_hash(const struct rte_mbuf *frame)
{
	const struct rte_ipv4_hdr *ip = rte_pktmbuf_mtod_offset(frame, const struct rte_ipv4_hdr *, RTE_ETHER_HDR_LEN);
	size_t headers = rte_ipv4_hdr_len(ip) + (ip->next_proto_id == FIELD_PROTOCOL ? FIELD_LEN : 0);
	uint32_t ports;

	memcpy(&ports, (const char *)ip + headers, sizeof(ports));
	uint32_t crc = rte_hash_crc_8byte((uint64_t)ip->src_addr << 32 | ip->dst_addr, ip->next_proto_id);
	/* A CRC is linear, and would put consecutive flows into few queues. */
	return rte_hash_crc_4byte(ports, crc) * 0x9e3779b1u >> 16;
}

static uint32_t destination(const struct rte_mbuf *frame)
{
	return rte_be_to_cpu_32(rte_pktmbuf_mtod_offset(frame, const struct rte_ipv4_hdr *, RTE_ETHER_HDR_LEN)->dst_addr);
}

int main(int argc, char **argv)
{
	int taken = rte_eal_init(argc, argv);

	require(taken >= 0 && argc - taken == 5, "start without PIPES QUEUES BACKLOG SIZE");
	uint32_t pipes = atoi(argv[taken + 1]), queues = atoi(argv[taken + 2]);
	int standing = atoi(argv[taken + 3]), backlog = 0;
	struct rte_mempool *pool =
		bench_pool_create("bench", standing + 4 * RING, 256, 0, RTE_MBUF_DEFAULT_BUF_SIZE, rte_socket_id());

	require(pool != NULL, "make the pool");
	start_port(0, pool);
	start_port(1, pool);
	struct rte_sched_port *scheduler = make_scheduler(pipes, atoi(argv[taken + 4]));

	for (;;) {
		struct rte_mbuf *frames[BURST];

		if (backlog < standing) {
			int count = rte_eth_rx_burst(0, 0, frames, BURST);

			for (int i = 0; i < count; i++) {
				uint32_t hash = queues ? flow_hash(frames[i]) : destination(frames[i]) << 2;

				rte_sched_port_pkt_write(scheduler, frames[i], 0, hash >> 2 & (pipes - 1),
							 RTE_SCHED_TRAFFIC_CLASS_BE, hash & (queues - 1) & 3, RTE_COLOR_GREEN);
			}
			require(rte_sched_port_enqueue(scheduler, frames, count) == count, "queue every packet");
			backlog += count;
		} else {
			int count = rte_sched_port_dequeue(scheduler, frames, BURST);

			require(rte_eth_tx_burst(1, 0, frames, count) == count, "send every packet");
			backlog -= count;
		}
	}
}
