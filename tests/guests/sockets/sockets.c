/* Local and loopback sockets, with their addresses and control messages. */
#include "../support/case.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/un.h>

static struct sockaddr_in address;
static int server, pair[2];

static int bind_loopback(int type) {
    socklen_t length = sizeof address;
    address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int fd = socket(AF_INET, type, 0);
    CHECK_OK(bind(fd, &address, length));
    CHECK_OK(getsockname(fd, &address, &length));
    return fd;
}

enum { CLIENTS = 4, CONNECTIONS = 5, MESSAGE_BYTES = 20000 };

static void echo_until_closed(long peer) {
    char buffer[PAGE];
    for (ssize_t got; (got = recv(peer, buffer, sizeof buffer, 0));) CHECK_EQ(send(peer, buffer, got, 0), got);
    CHECK_OK(close(peer));
}

static void accept_clients(long id UNUSED) {
    pthread_t workers[CLIENTS * CONNECTIONS];
    for (int i = 0; i < CLIENTS * CONNECTIONS; i++) {
        struct sockaddr_storage peer;
        socklen_t length = sizeof peer;
        int connection = accept4(server, (struct sockaddr *)&peer, &length, SOCK_CLOEXEC);
        CHECK(connection >= 0 && length == sizeof address && peer.ss_family == AF_INET);
        workers[i] = start_thread(echo_until_closed, connection);
    }
    for (int i = 0; i < CLIENTS * CONNECTIONS; i++) join(workers[i]);
}

static void ask_for_echoes(long id) {
    for (int i = 0; i < CONNECTIONS; i++) {
        char sent[MESSAGE_BYTES], received[MESSAGE_BYTES + 1];
        memset(sent, id * CONNECTIONS + i, sizeof sent);
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        CHECK_OK(connect(fd, &address, sizeof address));
        CHECK_EQ(send(fd, sent, sizeof sent, 0), sizeof sent);
        CHECK_OK(shutdown(fd, SHUT_WR));
        CHECK_EQ(recv(fd, received, sizeof received, MSG_WAITALL), sizeof sent);
        CHECK_OK(memcmp(sent, received, sizeof sent));
        CHECK_OK(close(fd));
    }
}

CASE(a_threaded_server_echoes_to_threaded_clients) {
    server = bind_loopback(SOCK_STREAM);
    CHECK_OK(listen(server, CLIENTS));
    pthread_t acceptor = start_thread(accept_clients, 0);
    team(CLIENTS, ask_for_echoes);
    join(acceptor);
}

CASE(options_are_set_and_a_refusal_is_reported) {
    int value = 1;
    socklen_t length = sizeof value;
    server = bind_loopback(SOCK_STREAM);
    struct pollfd client = {socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), POLLOUT, 0};
    CHECK_OK(setsockopt(client.fd, IPPROTO_TCP, TCP_NODELAY, &value, length));
    CHECK_FAILS(connect(client.fd, &address, sizeof address), EINPROGRESS);
    CHECK_EQ(poll(&client, 1, -1), 1);
    CHECK_OK(getsockopt(client.fd, SOL_SOCKET, SO_ERROR, &value, &length));
    CHECK_EQ(value, ECONNREFUSED);
}

CASE(short_buffers_truncate_datagrams_and_addresses) {
    char text[8] = "-------";
    struct sockaddr_in sender = {.sin_addr.s_addr = 5};
    socklen_t length = 4;
    server = bind_loopback(SOCK_DGRAM);
    CHECK_EQ(sendto(server, "abcdef", 6, 0, &address, sizeof address), 6);
    CHECK_EQ(recvfrom(server, text, 2, MSG_TRUNC, &sender, &length), 6);
    CHECK_OK(strcmp(text, "ab-----"));
    CHECK_EQ(length, sizeof sender);
    CHECK_EQ(sender.sin_port, address.sin_port);
    CHECK_EQ(sender.sin_addr.s_addr, 5);
}

CASE(several_datagrams_go_in_one_call) {
    char texts[2][8] = {"one", "three"};
    struct iovec parts[] = {{texts[0], 3}, {texts[1], 5}};
    struct mmsghdr messages[2] = {{.msg_hdr = {.msg_iov = &parts[0], .msg_iovlen = 1}},
                                  {.msg_hdr = {.msg_iov = &parts[1], .msg_iovlen = 1}}};
    CHECK_OK(socketpair(AF_UNIX, SOCK_DGRAM, 0, pair));
    CHECK_EQ(sendmmsg(pair[0], messages, 2, 0), 2);
    CHECK_EQ(messages[1].msg_len, 5);
    memset(texts, 0, sizeof texts);
    parts[1].iov_len = 4;
    CHECK_EQ(recvmmsg(pair[1], messages, 2, 0, NULL), 2);
    CHECK(!strcmp(texts[0], "one") && !strcmp(texts[1], "thre"));
    CHECK_EQ(messages[1].msg_hdr.msg_flags, MSG_TRUNC);
}

static void pass_descriptor(long id) {
    char byte = 'x';
    _Alignas(struct cmsghdr) char control[64] = "";
    struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1, .msg_control = control};
    message.msg_controllen = id ? sizeof control : CMSG_SPACE(sizeof(int));
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    int fd;
    if (id == 0) {
        fd = scratch_file(123);
        *header = (struct cmsghdr){CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};
        memcpy(CMSG_DATA(header), &fd, sizeof fd);
        CHECK_EQ(sendmsg(pair[0], &message, 0), 1);
        return;
    }
    CHECK_EQ(recvmsg(pair[1], &message, MSG_CMSG_CLOEXEC), 1);
    CHECK_EQ(message.msg_controllen, CMSG_SPACE(sizeof fd));
    CHECK_EQ(header->cmsg_type, SCM_RIGHTS);
    memcpy(&fd, CMSG_DATA(header), sizeof fd);
    CHECK_EQ(lseek(fd, 0, SEEK_END), 123);
    CHECK_EQ(fcntl(fd, F_GETFD), FD_CLOEXEC);
}

CASE(a_descriptor_travels_in_a_control_message) {
    CHECK_OK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    team(2, pass_descriptor);
}

CASE(a_named_socket_knows_its_peer) {
    struct sockaddr_un name = {AF_UNIX, "socket"};
    struct ucred peer;
    socklen_t length = sizeof peer;
    int client = socket(AF_UNIX, SOCK_STREAM, 0);
    server = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(!bind(server, &name, sizeof name) && !listen(server, 1) && !connect(client, &name, sizeof name));
    CHECK_OK(getsockopt(accept(server, NULL, NULL), SOL_SOCKET, SO_PEERCRED, &peer, &length));
    CHECK_EQ(peer.pid, getpid());
    CHECK_OK(close(server));
}

CASE(msg_nosignal_spares_the_sender) {
    CHECK_OK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    CHECK_OK(close(pair[1]));
    CHECK_FAILS(send(pair[0], "x", 1, MSG_NOSIGNAL), EPIPE);
}
