// Real database servers.
import { findMongod } from '../../../.ci/mongod.js';
import { findProgram, HOST, startServer, workplace } from './server-process.js';

/** A Postgres server. `settings` are those of postgresql.conf, such as `{ max_connections: 5 }`. */
export function startPostgres(settings = {}) {
  const [initdb, program] = ['initdb', 'postgres'].map((name) => findProgram(name, 'postgresql'));
  const argsFor = (port) =>
    Object.entries({
      port,
      listen_addresses: HOST,
      unix_socket_directories: '',
      fsync: 'off',
      shared_buffers: '16MB',
      ...settings,
    }).map(([name, value]) => `--${name}=${value}`);
  return startServer(
    {
      install: [initdb, ['-D', 'data', '-U', 'postgres', '-A', 'trust', '--no-sync', '--locale=C']],
      program,
      argsFor: (port) => ['-D', 'data', ...argsFor(port)],
      ready: 'ready to accept connections',
      // SIGKILL would leave the process of each connection running.
      killSignal: 'SIGQUIT',
      shutDownSignal: 'SIGINT',
      account: { user: 'postgres', password: 'unused', database: 'postgres' },
    },
    workplace('postgres'),
  );
}

/** A MariaDB server. `settings` are those of my.cnf, such as `{ max_connections: 10 }`. */
export function startMariaDb(settings = {}) {
  const installer = findProgram('mariadb-install-db', 'mariadb-server');
  const program = findProgram('mariadbd', 'mariadb-server');
  const place = workplace('mariadb');
  const common = [
    '--no-defaults',
    `--datadir=${place.cwd}/data`,
    `--tmpdir=${place.cwd}`,
    '--innodb-log-file-size=8M',
    '--skip-name-resolve',
  ];
  const argsFor = (port) =>
    Object.entries({
      port,
      bind_address: HOST,
      socket: `${place.cwd}/socket`,
      ...settings,
    }).map(([name, value]) => `--${name}=${value}`);
  return startServer(
    {
      install: [installer, [...common, '--auth-root-authentication-method=normal']],
      program,
      argsFor: (port) => [...common, ...argsFor(port)],
      ready: 'ready for connections',
      killSignal: 'SIGKILL',
      shutDownSignal: 'SIGTERM',
      account: { user: 'root', password: '', database: 'test' },
    },
    place,
  );
}

/** A MongoDB server, for a replica set that has yet to be initiated. */
export function startMongoDb() {
  const program = findMongod();
  // It runs as this user, since `nobody` may be unable to reach the folder that it is installed in.
  const { cwd } = workplace('mongodb');
  const options = ['--replSet=test', '--nounixsocket', '--quiet', '--wiredTigerCacheSizeGB=0.25'];
  return startServer(
    {
      program,
      argsFor: (port) => [`--port=${port}`, `--bind_ip=${HOST}`, `--dbpath=${cwd}`, ...options],
      ready: 'Waiting for connections',
      killSignal: 'SIGKILL',
      shutDownSignal: 'SIGTERM',
    },
    { cwd },
  );
}
