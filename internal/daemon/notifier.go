package daemon

import (
	"slices"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// notifyPatience is how long the end of the daemon waits for systemd to take the last messages.
const notifyPatience = time.Second

// notifier tells systemd, if that started the daemon. Sending waits while systemd
// does not read, so a goroutine does it. The queue holds the newest message of each
// kind: it is bounded, and READY=1 is never lost.
type notifier struct {
	mu      sync.Mutex
	queue   []string
	emptied chan struct{} // closed when the goroutine ends; nil while there is none
}

func (n *notifier) notify(message string) {
	kind, _, _ := strings.Cut(message, "=")
	n.mu.Lock()
	defer n.mu.Unlock()
	n.queue = slices.DeleteFunc(n.queue, func(old string) bool { return strings.HasPrefix(old, kind+"=") })
	n.queue = append(n.queue, message)
	if n.emptied == nil {
		n.emptied = make(chan struct{})
		go n.send()
	}
}

func (n *notifier) send() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(n.queue) > 0 {
		message := n.queue[0]
		n.queue = n.queue[1:]
		n.mu.Unlock()
		_, _ = systemd.SdNotify(false, message) // a lost message shows as a timeout there
		n.mu.Lock()
	}
	close(n.emptied)
	n.emptied = nil
}

func (n *notifier) flush() {
	n.mu.Lock()
	emptied := n.emptied
	n.mu.Unlock()
	if emptied == nil {
		return
	}
	select {
	case <-emptied:
	case <-time.After(notifyPatience):
	}
}
