//! A partner behind nginx, which judges a client's certificate only after the handshake.

use crate::support::*;

const CONFIG: &str = "
    daemon off; master_process off; pid nginx.pid; events {}
    http {
        access_log off; client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
        server {
            listen 127.0.0.1:PORT ssl; ssl_protocols TLSv1.3; ssl_certificate gms.crt; ssl_certificate_key gms.key;
            ssl_verify_client on; ssl_client_certificate clients.crt;
            location / { return 404; }
        }
    }";

#[test]
fn its_refusal_of_our_certificate_shows_as_that_and_gives_a_phone_502() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    south.write("nginx.conf", CONFIG.replace("PORT", &south.port.to_string()));
    north.route(&south, "check_interval = '100ms'");
    north.with_admin().start();
    for (authority, state, status) in [(&south.ca, "refusing", 502), (&north.ca, "up", 404)] {
        south.write("clients.crt", authority.pem());
        let mut nginx = system_command("nginx");
        let _nginx = Daemon::start(
            nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(south.path("")),
            &south.path("log"),
            south.port,
        );
        north.awaits_state(0, state);
        north.user("ana").get(&by_id(EMS)).is(status).lacks("certificate");
        assert_eq!(north.run(&["probe", "south"]).out.contains("FAILED  our certificate"), status == 502);
    }
}
