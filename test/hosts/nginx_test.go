//go:build linux

package hosts

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

// nginxFrame keeps nginx out of the machine's folders, and in one process, which ends with the test.
const nginxFrame = `daemon off;
master_process off;
pid nginx.pid;
error_log stderr info;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    include %q;
}
`

func startNginx(t *testing.T, host *netns.Host) *netns.Process {
	t.Helper()
	folder := t.TempDir()
	frame, server := filepath.Join(folder, "nginx.conf"), filepath.Join(testenv.Root(), "test", "hosts", "testdata", "nginx.conf")
	if err := os.WriteFile(frame, fmt.Appendf(nil, nginxFrame, server), 0o600); err != nil {
		t.Fatal(err)
	}
	return host.Start(testenv.Program(t, "nginx"), "-p", folder, "-c", frame, "-e", "stderr")
}

func TestEventsCrossAReverseProxyBothWays(t *testing.T) {
	t.Parallel()
	network := netns.New(t)
	// The site has no address and the cloud listens on its loopback, so there is no way around nginx.
	site, cloud := newDialOutNode(t, network, "site"), newNode(t, network, "cloud")
	cloud.listen, cloud.address = loopback, "http://"+cloud.IP
	link := network.Link(site.Host, cloud.Host, ordinary)
	nginx := startNginx(t, cloud.Host)
	atSite, atCloud := site.subscribe(), cloud.subscribe()
	start(t, rig.Broker()+trigger("to-site", atSite)+trigger("to-cloud", atCloud), declare(link), site, cloud)
	awaitServing(t, site.Host, nginx, cloud.address+"/readyz")

	handOffBothSizes(cloud, "to-site", atSite)
	handOffBothSizes(site, "to-cloud", atCloud)
}
