/* Shakes hands as firmware built on mbedTLS 2 does. Arguments: port, name to verify, CA file, cipher suite. */
#include <stdio.h>
#include <mbedtls/ctr_drbg.h>
#include <mbedtls/entropy.h>
#include <mbedtls/error.h>
#include <mbedtls/net_sockets.h>
#include <mbedtls/ssl.h>

int main(int count, char **arguments) {
  if (count != 5) return 2;
  int suites[] = {mbedtls_ssl_get_ciphersuite_id(arguments[4]), 0};
  mbedtls_entropy_context entropy;
  mbedtls_ctr_drbg_context random;
  mbedtls_x509_crt authority;
  mbedtls_ssl_config config;
  mbedtls_net_context socket;
  mbedtls_ssl_context tls;
  mbedtls_entropy_init(&entropy);
  mbedtls_ctr_drbg_init(&random);
  mbedtls_x509_crt_init(&authority);
  mbedtls_ssl_config_init(&config);
  mbedtls_net_init(&socket);
  mbedtls_ssl_init(&tls);

  mbedtls_ssl_config_defaults(&config, MBEDTLS_SSL_IS_CLIENT, MBEDTLS_SSL_TRANSPORT_STREAM, MBEDTLS_SSL_PRESET_DEFAULT);
  mbedtls_ssl_conf_rng(&config, mbedtls_ctr_drbg_random, &random);
  mbedtls_ssl_conf_ca_chain(&config, &authority, NULL);
  mbedtls_ssl_conf_ciphersuites(&config, suites);
  int fault = mbedtls_ctr_drbg_seed(&random, mbedtls_entropy_func, &entropy, NULL, 0);
  if (!fault) fault = mbedtls_x509_crt_parse_file(&authority, arguments[3]);
  if (!fault) fault = mbedtls_net_connect(&socket, "127.0.0.1", arguments[1], MBEDTLS_NET_PROTO_TCP);
  if (!fault) fault = mbedtls_ssl_setup(&tls, &config);
  if (!fault) fault = mbedtls_ssl_set_hostname(&tls, arguments[2]);
  mbedtls_ssl_set_bio(&tls, &socket, mbedtls_net_send, mbedtls_net_recv, NULL);
  if (!fault) fault = mbedtls_ssl_handshake(&tls);

  char reason[200];
  mbedtls_strerror(fault, reason, sizeof reason);
  puts(fault ? reason : "verified");
  return 0;
}
