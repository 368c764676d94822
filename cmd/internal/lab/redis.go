package lab

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
)

// RedisProgram is what Config.Redis needs on the PATH.
const RedisProgram = "redis-server"

// startRedis starts a server in a new folder. It tries several ports, as another
// process may take one that was free.
func startRedis(ctx context.Context, folder string) (url string, stop func(), err error) {
	if err := os.Mkdir(folder, 0o700); err != nil {
		return "", nil, err
	}
	for range 3 {
		if url, stop, err = launchRedis(ctx, folder); err == nil {
			break
		}
	}
	return url, stop, err
}

func launchRedis(ctx context.Context, folder string) (url string, stop func(), err error) {
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return "", nil, err
	}
	address, password := listener.Addr().(*net.TCPAddr), rand.Text()
	_ = listener.Close()

	server := exec.CommandContext(ctx, RedisProgram, "-")
	server.Dir = folder
	server.Stdin = strings.NewReader(fmt.Sprintf("bind %s\nport %d\nrequirepass %s\nsave \"\"\n", address.IP, address.Port, password))
	log, err := server.StdoutPipe()
	if err == nil {
		err = server.Start()
	}
	if err != nil {
		return "", nil, err
	}
	last := ""
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if last = lines.Text(); !strings.Contains(last, "Ready to accept connections") {
			continue
		}
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			_, _ = io.Copy(io.Discard, log)
			_ = server.Wait() // Being killed is how it ends.
		}()
		return fmt.Sprintf("redis://:%s@%s", password, address), func() {
			_ = server.Process.Kill()
			<-ended
		}, nil
	}
	return "", nil, fmt.Errorf("%s did not start (%w): %s", RedisProgram, server.Wait(), last)
}
